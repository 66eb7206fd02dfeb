"""A ramp of phase across an array looks like a shift of every path's direction cosines.

Known angles fix that shift. So may the squint, unless cable delays take it up, and the edges of
the directions that exist, as for a ring whose sources lie all around it in its plane.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..batching import take
from ..model.antennas.array import Array
from ..model.antennas.lobes import likeness
from ..paths.objective.evidence import PathSet, evaluate
from ..paths.search.candidates import peaks
from .elements import NEARLY_NOMINAL
from .fitting import Fitted
from .known import KnownAngles, cosines_of
from .response import ArrayResponse
from .scenes import view_of

# About this many known angles each propose a shift, the best few shifts are fitted in full, and
# each is refined by this many rounds of reweighted least squares. More of each costs time, and
# makes it likelier that the right shift is found.
_MOST_VOTERS, _MOST_TRIALS, _REWEIGHTINGS = 16, 3, 8
# To test the anchoring, we shift all paths by `_SHIFT` standard deviations of a typical path. The
# cost must rise by `_LEAST_RISE` nats on average over both signs, and by `_LEAST_ERRORS` standard
# errors. The shift is then known about as well as one path is. Stricter limits call more arrays
# relative.
_SHIFT, _LEAST_RISE, _LEAST_ERRORS = 5.0, 7.0, 1.9
# A known angle agrees if its squared error is within this many variances. The agreeing angles fix a
# direction of shift if their projectors sum to at least this much along it.
_AGREEING, _LEAST_TOLD = 16.0, 0.1
# If a grating lobe of this squared coherence lies within this shift of the cosines, a path that
# leaves at one edge of the directions comes back at another, so the edges anchor nothing.
_LOBE, _WRAPPING = 0.6, 2.5
# A wrong array resists shifts too. So the edges count as evidence only if under `_CLOSE_FIT` of the
# energy is unexplained, and the squint only if under `POOR_FIT` is.
_CLOSE_FIT, POOR_FIT = 0.1, 0.25
# Elements are nearly in place if their offsets are under this many radians RMS: 0.03 wavelengths.
_NEARLY_IN_PLACE = 0.2


def turned_to_known(state: Fitted) -> Fitted:
    """The fit after the shift that suits the known angles. Of several, the cheapest wins."""
    for side in range(2):
        known = state.known[side]
        if not len(known.rows) or not state.array.sides[side].phases.requires_grad:
            continue
        resolution = state.view.atom.resolution[cosines_of(state.view, side)]
        shifts, trials = best_shifts(known, resolution), []
        for shift in shifts:
            array, paths = _turned(state, side, shift)
            if (shift.abs() > resolution / 4).any():  # some paths may have wrapped around
                count = state.fit.count
                trials.append(Fitted.searched(array, state.captures, count, floor=state.floor))
            else:
                trials.append(state.on(array, paths))
        like = trials[0]
        state = min(trials, key=lambda trial: float(trial.fit.cost.sum()) + trial.angle_cost(like))
    return state


def is_anchored(state: Fitted) -> bool:
    """Whether no shift of either side's direction cosines fits about as well."""
    atom, fit = state.view.atom, state.fit
    for side in range(2):
        if not state.array.sides[side].array.rank:
            continue
        shares, directions = torch.linalg.eigh(_fixed_directions(state, side))
        for direction in directions.T[shares < _LEAST_TOLD]:
            if fit.rss.sum() > POOR_FIT * state.view.energy.sum():
                return False
            rate = (atom.rates[cosines_of(state.view, side)] * direction).norm()
            shift = _SHIFT * direction / (rate * (2 * fit.explained[fit.used].median()).sqrt())
            rises = torch.stack([_rises(state, side, signed) for signed in (shift, -shift)])
            if not _is_clear(rises.mean(0)) or rises.sum(1).min() < _LEAST_RISE / 4:
                return False
    return True


def _fixed_directions(state: Fitted, side: int) -> Tensor:
    """The sum (rank, rank) of the projectors on the cosines that the known angles fix."""
    known, rank = state.known[side], state.array.sides[side].array.rank
    if not len(known.rows):
        return state.fit.cost.new_zeros(rank, rank)
    agreeing = known.scores() < _AGREEING * known.scatter()
    slots, _, projectors, _ = known.nearest()
    sure = bool(2 * agreeing.sum() > len(agreeing))
    if sure and agreeing.sum() == 1:
        # Of two paths that are about as strong, either may be the known one.
        errors = known.errors[agreeing].index_fill(1, slots[agreeing], torch.inf)[0]
        sure = all(
            _is_clear(_rises(state, side, -error)) for error in errors if error.isfinite().all()
        )
        view, fit = take((state.view, state.fit), known.rows[agreeing])
        missed_energy = peaks(view, fit, torch.inf + fit.cost)[1][:, 0] * fit.variance
        sure &= bool(missed_energy < fit.energies.max() / 2)
    return projectors[agreeing & sure].sum(0)


def _is_clear(rises: Tensor) -> bool:
    """Whether the captures' `rises` (B,) in cost sum to clearly more than chance would give."""
    error = float((rises - rises.mean()).norm())
    return float(rises.sum()) > max(_LEAST_RISE, _LEAST_ERRORS * error)


def _rises(state: Fitted, side: int, shift: Tensor) -> Tensor:
    """What a `shift` (rank,) adds to each capture's cost (B,)."""
    atom, fit, elements = state.view.atom, state.fit, state.array.sides[side]
    # With this few elements, cable delays could take up the squint unseen, so the shift is tested
    # with the delays free.
    hidden = elements.array.n <= elements.array.rank + 2
    array, paths = _turned(state, side, shift, hidden)
    # Wrong phases and positions can imitate a coupled ring that is turned, and its paths fill the
    # edges too. So the edges count only for a close fit on a nearly nominal array.
    close = fit.rss.sum() < _CLOSE_FIT * state.view.energy.sum()
    close &= (elements.likeness > NEARLY_NOMINAL) & (elements.shifts.std() < _NEARLY_IN_PLACE)
    if close and not _wraps(state.array.nominal.arrays[side]):
        paths = replace(paths, params=atom.confined(paths.params))
    view = view_of(array.geometry, state.captures, state.floor)
    return evaluate(view, paths)[0].cost - fit.cost


def _wraps(array: Array) -> bool:
    """Whether a path that leaves the directions at one edge comes back at another, as a lobe."""
    if array.line:
        return True
    counts = (8 * _WRAPPING / array.resolution[: array.rank]).clip(max=4096 ** (1 / array.rank))
    ticks = [np.linspace(-_WRAPPING, _WRAPPING, int(count)) for count in counts]
    shifts = np.stack(np.meshgrid(*ticks), -1).reshape(-1, array.rank)
    shifts = shifts[np.linalg.norm(shifts / array.resolution[: array.rank], axis=1) > 1]
    centre = Array(array.name, array.places @ array.axes, array.cycles.mean(keepdims=True), None)
    return bool(likeness(centre, shifts).max(initial=0) > _LOBE)


def _turned(
    state: Fitted, side: int, shift: Tensor, delays: bool = False
) -> tuple[ArrayResponse, PathSet]:
    """The array and the paths after a `shift`, which the gains and any free `delays` take up."""
    array, params = copy.deepcopy(state.array), state.fit.params.clone()
    if delays:
        array.learn = (*array.learn, "delays")
    array.sides[side].turn(shift)
    params[..., cosines_of(state.view, side)] += shift
    return array, replace(state.fit.paths, params=params)


def best_shifts(known: KnownAngles, resolution: Tensor) -> list[Tensor]:
    """The few different shifts that suit the known angles best."""
    votes = -known.errors[:: -(-len(known.rows) // _MOST_VOTERS)].flatten(0, 1)
    tried = []
    for shift in votes[votes.isfinite().all(1)]:
        for _ in range(_REWEIGHTINGS):
            _, errors, projectors, _ = known.nearest(shift)
            weights = known.weights(known.scatter(shift), shift)[:, None]
            hessian = (projectors * weights[..., None]).sum(0)
            shift = shift - torch.linalg.pinv(hessian, rtol=1e-4) @ (errors * weights).sum(0)
        tried.append((float(known.cost(1.0, shift)), shift))
    shifts: list[Tensor] = []
    for _, shift in sorted(tried, key=lambda trial: trial[0]):
        if all(((shift - other).abs() > resolution / 4).any() for other in shifts):
            shifts.append(shift)
    return shifts[:_MOST_TRIALS]
