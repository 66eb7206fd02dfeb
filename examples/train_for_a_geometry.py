"""Train a small network for your own arrays, save it, and use it."""

import lightning
from mfanm_torch.training import GeometryConfig, NetworkTraining, SyntheticChannels

from mfanm_torch import Estimator, UnrolledADMM, simulate

sonar = GeometryConfig(n_rx=6, n_tx=4, n_freq=5, band=(30e3, 50e3), spacing=0.015, speed=1500)
data = SyntheticChannels(sonar, n_paths=(1, 3), batch_size=8, steps_per_epoch=40)
module = NetworkTraining(data.geometry, layers=5, sign_steps=1)

trainer = lightning.Trainer(max_epochs=2, devices=1, logger=False, enable_checkpointing=False)
before = trainer.validate(module, data, verbose=False)[0]["val_moment_db"]
trainer.fit(module, data)
after = trainer.validate(module, data, verbose=False)[0]["val_moment_db"]
print(f"moment error: {before:.1f} dB before, {after:.1f} dB after")

module.network.save("sonar.safetensors")
estimator = Estimator(data.geometry, UnrolledADMM.load("sonar.safetensors", data.geometry))
channels = simulate(data.geometry, n_paths=2, snr_db=25, seed=7)
print("found:", estimator(channels.y).doa.rad2deg().numpy().round(2))
print("true: ", channels.doa.rad2deg().numpy().round(2))
