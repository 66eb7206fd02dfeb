"""Whether a learned array reads the captures of known angles at those angles.

A wrong angle does little harm to the fit, but if most are wrong, they turn the whole array.
"""

import warnings

from torch import Tensor

from ..model.antennas.directions import direction_of
from .anchor import best_shifts
from .fitting import Fitted
from .known import KnownAngles, cosines_of

# A known angle disagrees if its squared error exceeds this many noise variances, and its error in
# direction cosines also exceeds the 3 degrees to which one can usually place a source. Lower limits
# catch smaller mistakes, and warn about more angles that are right.
_MOST_VARIANCES, _MOST_ERROR = 16.0, 0.05
# The warning lists at most this many captures.
_MOST_NAMED = 8


def check_known_angles(state: Fitted, numbers: Tensor) -> bool:
    """Warn of the known angles that disagree, and say whether the others can anchor the array.

    `numbers` (B,) are the captures' places among those that the user gave.
    """
    trusted = True
    for side, known in enumerate(state.known):
        if not len(known.rows) or not (wrong := _disagreeing(known)).any():
            continue
        mirrored = _fit_better_mirrored(state, side, int(wrong.sum()))
        outvoted = mirrored or 2 * int(wrong.sum()) >= len(wrong)
        trusted &= not outvoted
        cure = "Check them, and that captures are counted from 0"
        if mirrored:
            cure = "They fit better with the opposite sign: check it, and the antennas' order"
        warnings.warn(
            f"{int(wrong.sum())} of the {len(wrong)} known {('DOA', 'DOD')[side]}s disagree with "
            f"the learned array{', which is therefore not anchored' * outvoted}: "
            f"{_readings(state, side, wrong, numbers)}. {cure}",
            stacklevel=6,
        )
    return trusted


def _disagreeing(known: KnownAngles, shift: Tensor | float = 0.0) -> Tensor:
    errors = known.nearest(shift)[1].norm(dim=-1)
    return (known.scores(shift) > _MOST_VARIANCES) & (errors > _MOST_ERROR)


def _fit_better_mirrored(state: Fitted, side: int, n_wrong: int) -> bool:
    """Whether fewer azimuths would disagree with their signs changed, after the best shift."""
    angles = state.captures.known.clone()
    angles[:, side, 0] *= -1
    mirrored = KnownAngles.of(state.view, state.fit, angles, side)
    resolution = state.view.atom.resolution[cosines_of(state.view, side)]
    counts = [_disagreeing(mirrored, shift).sum() for shift in best_shifts(mirrored, resolution)]
    # Some shift always suits one angle, so that one proves nothing.
    return any(count < min(n_wrong, len(mirrored.rows) - 1) for count in counts)


def _readings(state: Fitted, side: int, wrong: Tensor, numbers: Tensor) -> str:
    """What the array reads in the captures of the `wrong` (T,) known angles, in words."""
    known, array = state.known[side], state.view.atom.geometry.arrays[side]
    rows, first = known.rows[wrong], cosines_of(state.view, side).start
    params = state.fit.params[rows, known.nearest()[0][wrong], first : first + array.n_params]
    read, given = direction_of(array, params)[:, :2], state.captures.known[rows, side]
    shown = given.isfinite() & read.isfinite()

    def degrees(angles: Tensor) -> str:
        return " and ".join(f"{angle:.1f}" for angle in angles.rad2deg().tolist())

    texts = [
        f"capture {int(numbers[rows[i]])} reads {degrees(read[i, shown[i]])} degrees, not "
        + degrees(given[i, shown[i]])
        for i in numbers[rows].argsort()[:_MOST_NAMED]
    ]
    return "; ".join(texts + ["and more"] * (len(rows) > _MOST_NAMED))
