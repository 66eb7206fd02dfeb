"""A ramp of phase across an array looks like a shift of every path's direction cosines.

Known angles fix that shift. So may the squint, unless cable delays take it up, and the edges of
the directions that exist, as for a ring whose sources lie all around it in its plane.
"""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..paths.objective.evidence import PathSet, evaluate
from .fitting import Fitted
from .known import KnownAngles, cosines_of
from .response import ArrayResponse
from .scenes import view_of

_MOST_VOTERS, _MOST_TRIALS, _REWEIGHTINGS = 16, 3, 8
# The angles are anchored if a shift of so many of a usual path's deviations costs so many nats,
# and so many standard errors. The shift is then known better than one path is.
_SHIFT, _LEAST_RISE, _LEAST_ERRORS = 3.0, 7.0, 1.9
# A known angle agrees within so many variances. It tells a direction that has this share of it.
_AGREEING, _LEAST_TOLD = 16.0, 0.1


def turned_to_known(state: Fitted) -> Fitted:
    """With the shift that suits the known angles, and of several the one that fits best."""
    for side in range(2):
        known = state.known[side]
        if not len(known.rows) or not state.array.sides[side].phases.requires_grad:
            continue
        resolution = state.view.atom.resolution[cosines_of(state.view, side)]
        shifts, trials = _shifts(known, resolution), []
        for shift in shifts:
            array, paths = _turned(state, side, shift)
            far = bool((shift.abs() > resolution / 4).any())
            trial = Fitted.searched(array, state.captures, state.fit.count, paths, state.floor)
            trials.append(trial if far else state.on(array, paths))
        like = trials[0]
        state = min(trials, key=lambda own: float(own.fit.cost.sum()) + own.angle_cost(like))
    return state


def is_anchored(state: Fitted) -> bool:
    """Whether no shift of either side's direction cosines fits about as well."""
    for side, known in enumerate(state.known):
        if not (rank := state.array.sides[side].array.rank):
            continue
        told = state.fit.cost.new_zeros(rank, rank)
        if len(known.rows):
            agreeing = known.scores() < _AGREEING * known.scatter()
            # Of two paths that are about as strong, either may be the known one.
            sure = (known.errors[..., 0].isfinite().sum(1) == 1) | (agreeing.sum() > 1)
            if 2 * agreeing.sum() > len(agreeing):
                told = known.nearest()[2][agreeing & sure].sum(0)
        shares, directions = torch.linalg.eigh(told)
        for direction in directions.T[shares < _LEAST_TOLD]:
            if not all(_resists(state, side, sign * direction) for sign in (1, -1)):
                return False
    return True


def _resists(state: Fitted, side: int, direction: Tensor) -> bool:
    atom, fit, elements = state.view.atom, state.fit, state.array.sides[side]
    rate = (atom.rates[cosines_of(state.view, side)] * direction).norm()
    deviation = 1 / (rate * (2 * fit.explained[fit.used].median()).sqrt())
    # Cable delays are seen only in what a ramp leaves of them.
    hidden = elements.array.n <= elements.array.rank + 2
    array, paths = _turned(state, side, _SHIFT * deviation * direction, hidden)
    # On an array with grating lobes, a path that leaves at one edge comes back at the other.
    if not (len(atom.factors[side].lobes()[0]) or elements.array.period):
        paths = replace(paths, params=atom.confined(paths.params))
    view = view_of(array.geometry, state.captures, state.floor)
    rises = evaluate(view, paths)[0].cost - fit.cost
    error = (rises - rises.mean()).norm()
    return bool(rises.sum() > max(_LEAST_RISE, _LEAST_ERRORS * float(error)))


def _turned(
    state: Fitted, side: int, shift: Tensor, delays: bool = False
) -> tuple[ArrayResponse, PathSet]:
    """The array and the paths after a `shift`, with the gains' help and any `delays`'."""
    array, params = copy.deepcopy(state.array), state.fit.params.clone()
    if delays:
        array.learn = (*array.learn, "delays")
    array.sides[side].turn(shift)
    params[..., cosines_of(state.view, side)] += shift
    return array, replace(state.fit.paths, params=params)


def _shifts(known: KnownAngles, resolution: Tensor) -> list[Tensor]:
    """The few different shifts that suit the known angles best."""
    votes = -known.errors[:: -(-len(known.rows) // _MOST_VOTERS)].flatten(0, 1)
    tried = []
    for shift in votes[votes.isfinite().all(1)]:
        for _ in range(_REWEIGHTINGS):
            _, errors, told, _ = known.nearest(shift)
            weights = known.weights(known.scatter(shift), shift)[:, None]
            hessian = (told * weights[..., None]).sum(0)
            shift = shift - torch.linalg.pinv(hessian, rtol=1e-4) @ (errors * weights).sum(0)
        tried.append((float(known.cost(1.0, shift)), shift))
    shifts: list[Tensor] = []
    for _, shift in sorted(tried, key=lambda trial: trial[0]):
        if all(((shift - other).abs() > resolution / 4).any() for other in shifts):
            shifts.append(shift)
    return shifts[:_MOST_TRIALS]
