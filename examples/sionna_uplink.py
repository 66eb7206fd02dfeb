"""Block error rates of a coded OFDM uplink over CDL-C, with four ways to know the channel.

Needs Sionna: in your clone, run pip install ".[sionna]". Writes sionna_uplink.png; an argument sets
the slots per point.
"""

import sys

import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, mapping, ofdm
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import StreamManagement

from mfanm_torch.sionna import PathChannelEstimator

SLOTS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
CARRIER, BITS_PER_SYMBOL, SNRS_DB = 3.5e9, 4, (-4, -2, 0, 2, 4)
config.seed = 0

grid = ofdm.ResourceGrid(
    num_ofdm_symbols=14,
    fft_size=76,
    subcarrier_spacing=30e3,
    cyclic_prefix_length=6,
    num_guard_carriers=(5, 6),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2, 11],
)
handset = AntennaArray(1, 1, "single", "V", "omni", CARRIER)
station = AntennaArray(1, 8, "single", "V", "omni", CARRIER)
cdl = CDL("C", 300e-9, CARRIER, handset, station, "uplink", min_speed=1.0, max_speed=1.0)
draw_channels = channel.GenerateOFDMChannel(cdl, grid)
without_nulls = ofdm.RemoveNulledSubcarriers(grid)

n = grid.num_data_symbols * BITS_PER_SYMBOL
encoder = LDPC5GEncoder(n // 2, n)
decoder = LDPC5GDecoder(encoder)
mapper, to_grid = mapping.Mapper("qam", BITS_PER_SYMBOL), ofdm.ResourceGridMapper(grid)
equaliser = ofdm.LMMSEEqualizer(grid, StreamManagement([[1]], 1))
demapper = mapping.Demapper("app", "qam", BITS_PER_SYMBOL)


def covariance(h, axis):
    rows = h.movedim(axis, -1).flatten(0, -2)
    return rows.T @ rows.conj() / len(rows)


examples = without_nulls(draw_channels(500))
time, frequency, space = (covariance(examples, axis) for axis in (5, 6, 2))
estimators = {
    "Least squares": ofdm.LSChannelEstimator(grid, "lin_time_avg"),
    "LMMSE, true covariances": ofdm.LMMSEChannelEstimator(grid, time, frequency, space, "t-f-s"),
    "Ours": PathChannelEstimator(grid, station, CARRIER),
}


def estimate(name, y, no):
    """A few slots at a time for Sionna's estimators, since its LMMSE takes much memory."""
    parts = [estimators[name](part, no) for part in y.split(len(y) if name == "Ours" else 2)]
    return [
        torch.cat(own) for own in zip(*(torch.broadcast_tensors(*p) for p in parts), strict=True)
    ]


rates = {name: [] for name in (*estimators, "Perfect knowledge")}
for snr_db in SNRS_DB:
    no = torch.tensor(10 ** (-snr_db / 10))
    bits, h = mapping.BinarySource()([SLOTS, 1, 1, n // 2]), draw_channels(SLOTS)
    y = channel.ApplyOFDMChannel()(to_grid(mapper(encoder(bits))), h, no)
    for name, own in rates.items():
        h_hat, err_var = estimate(name, y, no) if name in estimators else (without_nulls(h), 0.0)
        decoded = decoder(demapper(*equaliser(y, h_hat, err_var, no)))
        own.append(float((decoded != bits).any(-1).float().mean()))
    print(f"{snr_db} dB:", ", ".join(f"{name} {own[-1]:.3f}" for name, own in rates.items()))

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
for (name, own), marker in zip(rates.items(), "sDo^", strict=True):
    axes.plot(SNRS_DB, own, marker=marker, label=name)
axes.set_yscale("log", nonpositive="mask")
axes.set(xlabel="SNR per antenna (dB)", ylabel="block error rate", ylim=(0.5 / SLOTS, 1.2))
axes.set_title("16-QAM at rate 1/2 over CDL-C, 8 receive antennas")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig("sionna_uplink.png", dpi=120)
