"""The errors of each true path's match, where `evaluate` gives one for a whole channel."""

import math
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..model.antennas.directions import wrapped_angle
from ..model.geometry import Geometry
from ..model.simulation.bounds import PARAMETERS, cramer_rao_bound
from ..model.simulation.metrics import best_matches, matched_paths
from ..model.simulation.simulate import Channels
from .harness import covered


class ParameterErrors(NamedTuple):
    """The errors of one parameter, the deviations that were reported, and the Cramer-Rao bounds.

    All are (B, L), in the unit of the parameter's field. A missing path has NaN in the first two.
    """

    errors: Tensor
    deviations: Tensor
    bounds: Tensor

    @property
    def held(self) -> Tensor:
        return covered(self.errors, self.deviations)


def parameter_errors(
    geometry: Geometry, paths: Any, channels: Channels
) -> dict[str, ParameterErrors]:
    """Those of each parameter that the true paths have, in the `paths` that match them."""
    places = matched_paths(geometry, paths, channels)[0]
    delayed = bool(channels.delay.isfinite().all())
    bounds, result = cramer_rao_bound(geometry, channels, delayed).unbind(-1), {}
    for name, bound in zip(PARAMETERS, bounds, strict=False):
        if (truth := getattr(channels, name)) is None or truth.isnan().all():
            continue
        found, deviation = (
            field.double().cpu().gather(1, places.clamp(min=0)).masked_fill(places < 0, math.nan)
            for field in (getattr(paths, name), getattr(paths, f"{name}_std"))
        )
        errors = found - truth
        if name == "delay":
            turn = 2 * math.pi / geometry.delay_range
            errors = wrapped_angle(errors * turn) / turn
        elif name in ("doa", "dod"):
            errors, bound = wrapped_angle(errors), bound / truth.double().cos().abs()
        result[name] = ParameterErrors(errors, deviation, bound)
    return result


def matched_azimuths(found: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The radians (B, L) around the circle from each true azimuth to its match, and its slot.

    A path with no match is 90 degrees off, and has a slot that is empty or past those of `found`.
    """
    found = pad(found, (0, truth.shape[1]), value=math.nan)
    gaps = wrapped_angle(truth[:, :, None] - found[:, None]).abs()
    # An empty slot costs more than any gap, so every path that was found is matched first.
    places = best_matches(gaps.nan_to_num(9).square())
    return gaps.gather(2, places[..., None])[..., 0].nan_to_num(math.pi / 2), places
