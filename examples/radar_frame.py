"""The range, speed and angle of each target in a frame of a time-division MIMO radar."""

import numpy as np
from matplotlib.figure import Figure

from mfanm_torch import Estimator, Geometry

LIGHT, CHIRP = 299_792_458.0, 60e-6
hertz = 77e9 + 10e6 * np.arange(64)  # a chirp's frequency at each of its samples
times = 2 * CHIRP * np.arange(16)  # two transmitters take turns,
turns = np.repeat([0, CHIRP], 4)  # so half of the 8 virtual antennas are a chirp late
spacing = LIGHT / 77e9 / 2

# Metres, m/s away from the radar, degrees and amplitude. The first two share their range and speed,
# and the last is faster than the 8 m/s that one transmitter's chirps tell.
targets = [(5, 5, 20, 1), (5, 5, 8, 0.7j), (9, -2, -35, 0.3), (12, 0, 0, 0.1), (3, -11, -10, 0.5)]
frame = np.random.default_rng(0).normal(0, 0.3, (16, 64, 8, 2)) @ [1, 1j]
for metres, speed, degrees, amplitude in targets:
    there_and_back = 2 * (metres + speed * (times[:, None, None] + turns))
    length = there_and_back + spacing * np.arange(8) * np.sin(np.radians(degrees))
    frame += amplitude * np.exp(-2j * np.pi * hertz[:, None] * length / LIGHT)

radar = Geometry.ula(8, 1, hertz, spacing).with_motion(times, turns)
paths = Estimator(radar, delays=True)(frame[..., None], snapshots=True)
per_hertz = -LIGHT / hertz.mean() / 2
ranges, speeds, angles = paths.delay * LIGHT / 2, paths.doppler * per_hertz, paths.doa.rad2deg()
for target in zip(ranges, speeds, angles, paths.doa_std.rad2deg(), strict=True):
    print("{:6.3f} m {:7.3f} m/s {:6.2f} +- {:.2f} degrees".format(*target))

figure = Figure((10, 4), layout="constrained")
by_speed, from_above = figure.add_subplot(121), figure.add_subplot(122, polar=True)
cells = np.fft.fft(np.fft.ifft(frame, 256, 1), 64, 0)
level = 10 * np.log10((np.abs(np.fft.fftshift(cells, 0)) ** 2).sum(2))
shifts = np.fft.fftshift(np.fft.fftfreq(64, 2 * CHIRP))
grid = shifts * per_hertz, np.arange(256) / 256 * radar.delay_range * LIGHT / 2
by_speed.pcolormesh(*grid, level.T, cmap="Greys", vmin=level.max() - 30, vmax=level.max() + 8)
sizes = 30 + 250 * paths.power / paths.power.max()
style = {"s": sizes, "c": angles, "cmap": "coolwarm", "vmin": -45, "vmax": 45, "edgecolors": "k"}
figure.colorbar(by_speed.scatter(speeds, ranges, **style), ax=from_above, label="Angle (degrees)")
by_speed.set(xlabel="Speed (m/s)", ylabel="Range (m)", xlim=(-13, 13), title="Over the plain FFT")
from_above.scatter(paths.doa, ranges, **style)
from_above.set(theta_zero_location="N", thetalim=(-1, 1), rlim=(0, 15), title="From above")
figure.savefig("radar.png", dpi=90)
