"""Draws the picture of the axes and angles in docs/conventions.md."""

import sys

import numpy as np
from matplotlib.figure import Figure

figure = Figure(figsize=(10.5, 4.6), layout="constrained")
above, space = figure.subplots(1, 2)


def arrow(axes, end, label, colour="black", start=(0, 0)):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "shrinkA": 0})
    axes.text(*(np.array(end) * 1.09), label, color=colour, ha="center", va="center", size=12)


azimuth, elevation = np.radians(35), np.radians(35)
above.set_title("From above: a uniform line, which runs along -y")
arrow(above, (1.3, 0), "x")
arrow(above, (0, 1.0), "y")
above.text(1.28, -0.1, "broadside", ha="right", color="dimgrey")
toward = np.array([np.cos(azimuth), np.sin(azimuth)])
arrow(above, 1.35 * toward, "d", "tab:red")
for reach in (0.9, 1.0, 1.1):
    front = reach * toward + np.outer([-0.17, 0.17], [-toward[1], toward[0]])
    above.plot(*front.T, color="tab:red", alpha=0.35)
turn = np.linspace(0, azimuth)
above.plot(0.5 * np.cos(turn), 0.5 * np.sin(turn), color="tab:green")
above.text(0.53, 0.13, "doa or dod > 0", color="tab:green")
for index in range(4):
    above.plot(0, -0.22 * index, "o", color="tab:blue", markersize=10)
    above.text(-0.08, -0.22 * index, f"element {index}", ha="right", va="center", color="tab:blue")
above.text(
    0.1, -0.55, "At a positive angle,\nelement 0 is the nearest", color="dimgrey", va="center"
)


def seen(x, y, z):
    """A point's place on the page."""
    return np.array([-0.4 * x + y, -0.45 * x + z])


def direction(az, el):
    return np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el) + 0 * az


space.set_title("In space: a panel in the y-z plane faces +x")
for end, label in zip(np.diag([1.2, 1.3, 1.0]), "xyz", strict=True):
    arrow(space, seen(*end), label)
y, z = np.meshgrid(0.16 * np.arange(-1.5, 2), 0.16 * np.arange(-1.5, 2))
space.plot(*seen(0, y.ravel(), z.ravel()), "o", color="tab:blue", markersize=6, alpha=0.7)
azimuth = np.radians(62)
tip = 1.9 * np.array(direction(azimuth, elevation))
arrow(space, seen(*tip), "d", "tab:red")
space.plot(*np.stack([(0, 0), seen(*tip[:2], 0), seen(*tip)]).T, "--", color="grey")
space.plot(*0.65 * seen(*direction(np.linspace(0, azimuth), 0)), color="tab:green")
space.text(-0.1, -0.43, "azimuth", color="tab:green")
space.plot(*0.9 * seen(*direction(azimuth, np.linspace(0, elevation))), color="tab:purple")
space.text(0.64, 0.07, "elevation", color="tab:purple")

for axes in (above, space):
    axes.set(xlim=(-0.55, 1.55), ylim=(-0.75, 1.2), aspect="equal")
    axes.axis("off")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "axes.png", dpi=90)
