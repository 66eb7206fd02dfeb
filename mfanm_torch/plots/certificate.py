"""A certificate's dual polynomial."""

from pathlib import Path

import numpy as np
from torch import Tensor

from ..certificates.certify import Certificate
from ..model.antennas.directions import direction_of
from . import new_figure, save_figure
from .maps import Records, column, draw_maps, maps_of

# The contour lies just above 1, so that rounding at the paths themselves draws none.
_ABOVE_ONE = 1 + 1e-6


def plot_certificate(path: str, certificate: Certificate, paths: Records, source: str) -> None:
    """`norm(chi)` over the angles, with a ring at each path."""

    def height(*params: Tensor) -> Tensor:
        rx, tx = (
            direction_of(array, side)[:, :2].nan_to_num()
            for array, side in zip(certificate.geometry.arrays, params, strict=True)
        )
        return certificate.polynomial(rx[:, :1], tx[:, 0], rx[:, 1:], tx[:, 1]).norm(dim=-1)

    verdict = "certified" if certificate.unique else "not certified"
    verdict = "the paths do not explain it" if certificate.explains_y is False else verdict
    figure = new_figure(f"Dual polynomial of {Path(source).name}: {verdict}")
    maps = maps_of(certificate.geometry, height, paths)
    drawn = draw_maps(figure, maps, "norm(chi)", 1, cmap="viridis", vmin=0, vmax=1)
    for axes, view in zip(drawn, maps, strict=True):
        if view.y is None:
            axes.axhline(1, color="tab:red", linewidth=0.8)
        elif view.values.max() > _ABOVE_ONE:
            axes.contour(
                view.across(view.x), view.y, view.values, [_ABOVE_ONE], colors="red", linewidths=0.8
            )
        x = view.across(column(paths, f"{view.names[0]}_deg"))
        y = np.ones(len(paths)) if view.y is None else column(paths, f"{view.names[1]}_deg")
        axes.scatter(x, y, 160, facecolors="none", edgecolors="tab:red", label="Paths")
    figure.legend(loc="outside lower center", frameon=False)
    save_figure(figure, path)
