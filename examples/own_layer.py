"""Change the method: layers that predict their penalties from the input, against plain ones."""

import lightning
import torch
from mfanm_torch.training import GeometryConfig, NetworkTraining, SyntheticChannels

from mfanm_torch import ADMMLayer, UnrolledADMM, evaluate, simulate


class PredictingLayer(ADMMLayer):
    def __init__(self, sign_steps):
        super().__init__(sign_steps)
        self.predict = torch.nn.Linear(2, 2, bias=False)
        torch.nn.init.zeros_(self.predict.weight)  # so it starts as the plain layer

    def log_penalties(self, y, tau, x):
        peakiness = y.square().sum(-1).square().mean((1, 2, 3))  # 1 for one path, about 2 for many
        return self.log_rho + self.predict(torch.stack([(tau + 0.1).log(), peakiness.log()], 1))


arrays = GeometryConfig(n_rx=6, n_tx=6, n_freq=2)
data = SyntheticChannels(
    arrays, n_paths=(1, 3), batch_size=8, steps_per_epoch=80, validation_size=8
)
geometry, methods = data.geometry, {}
for layer in (ADMMLayer, PredictingLayer):
    network = UnrolledADMM(geometry, layers=3, sign_steps=1, layer=layer)
    trainer = lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(NetworkTraining(geometry, network=network, channel_weight=3), data)
    network.save("layer.safetensors")
    methods[layer.__name__] = network = UnrolledADMM.load("layer.safetensors", geometry, layer)

for snr_db in (0, 30):
    channels = simulate(geometry, 200, n_paths=2, snr_db=snr_db, seed=7)
    report = evaluate(methods, geometry, channels)
    penalties = ", ".join(f"{rho:.2f}" for rho in network.schedule(channels.y)["rho T"])
    print(f"At {snr_db} dB, the predicted penalties of the T cones are {penalties}\n{report}")
