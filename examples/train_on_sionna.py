"""Train ChannelADMM on Sionna's CDL-C channels as they are drawn. It needs the `sionna` extra.

python train_on_sionna.py [steps]
"""

import sys

import lightning
import torch
from mfanm_torch.training import ChannelTraining
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray

from mfanm_torch import ChannelADMM, Geometry, evaluate

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
CARRIER, NOISE_STD = 28e9, 0.1**0.5

config.seed = 0
station, user = (AntennaArray(1, n, "single", "V", "omni", CARRIER) for n in (8, 2))
cdl = CDL("C", 30e-9, CARRIER, user, station, "uplink")
offsets = subcarrier_frequencies(32, 960e3)
geometry = Geometry.ula(8, 2, CARRIER + offsets.double().cpu().numpy(), 299_792_458 / CARRIER / 2)


def draw(count):
    """Clean channels (count, P, n_rx, n_tx). Sionna's lines run along +y, and ours along -y."""
    channels = cir_to_ofdm_channel(offsets, *cdl(count, 1, 1.0))
    return channels[:, 0, :, 0, :, 0].permute(0, 3, 1, 2).flip(2, 3).cpu()


class FreshChannels(torch.utils.data.IterableDataset):
    def __iter__(self):
        while True:
            yield {"clean": draw(8)}  # the training adds the noise


network = ChannelADMM.pretrained(geometry)
trainer = lightning.Trainer(max_steps=STEPS, devices=1, logger=False, enable_checkpointing=False)
loader = torch.utils.data.DataLoader(FreshChannels(), batch_size=None)
trainer.fit(ChannelTraining(network, snr_db=(0, 20)), loader)
network.save("cdl-c.safetensors")

clean = draw(64)
methods = {
    "shipped": ChannelADMM.pretrained(geometry),
    "trained": ChannelADMM.load("cdl-c.safetensors", geometry),
}
report = evaluate(
    methods, geometry, {"y": clean + NOISE_STD * torch.randn_like(clean), "clean": clean}
)
print(report)
