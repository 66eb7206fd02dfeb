"""A certificate's dual polynomial."""

from pathlib import Path

import numpy as np
from torch import Tensor

from ..certificates.certify import Certificate
from ..model.antennas.directions import direction_of
from . import new_figure, save_figure
from .maps import Records, column, draw_maps, maps_of

_ABOVE_ONE = 1 + 1e-6


def plot_certificate(path: str, certificate: Certificate, paths: Records, source: str) -> None:
    """`norm(chi)` over the angles, with a ring at each path."""

    def height(*params: Tensor) -> Tensor:
        rx, tx = (
            direction_of(array, own)[:, :2].nan_to_num()
            for array, own in zip(certificate.geometry.arrays, params, strict=True)
        )
        return certificate.polynomial(rx[:, :1], tx[:, 0], rx[:, 1:], tx[:, 1]).norm(dim=-1)

    verdict = "certified" if certificate.unique else "not certified"
    figure = new_figure(f"Dual polynomial of {Path(source).name}: {verdict}")
    maps = maps_of(certificate.geometry, height, paths)
    drawn = draw_maps(figure, maps, "norm(chi)", 1, cmap="viridis", vmin=0, vmax=1)
    for axes, own in zip(drawn, maps, strict=True):
        if own.y is None:
            axes.axhline(1, color="tab:red", linewidth=0.8)
        elif own.values.max() > _ABOVE_ONE:
            axes.contour(
                own.across(own.x), own.y, own.values, [_ABOVE_ONE], colors="red", linewidths=0.8
            )
        x = own.across(column(paths, f"{own.names[0]}_deg"))
        y = np.ones(len(paths)) if own.y is None else column(paths, f"{own.names[1]}_deg")
        axes.scatter(x, y, 160, facecolors="none", edgecolors="tab:red", label="Paths")
    figure.legend(loc="outside lower center", frameon=False)
    save_figure(figure, path)
