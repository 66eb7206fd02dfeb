"""Learning an array: the one on which many captures hold the fewest paths is the true one.

It starts on the cleanest captures, fits 1 path each, then 2, then all, keeps the parts that help
held-out captures, and anchors the angles.
"""

import copy
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..batching import rows_where, take
from ..model.geometry import Geometry
from .agreement import check_known_angles
from .anchor import POOR_FIT, is_anchored, turned_to_known
from .captures import Captures
from .elements import NEARLY_NOMINAL, PARTS
from .fitting import Fitted, improved
from .response import ArrayResponse, checked_parts
from .scenes import MOST_PATHS, prior_of
from .start import diffuse_guesses, guesses, impurity, known_guesses
from .variety import check_variety

# To save time, the starts are compared on the `_CLEAN_CAPTURES` cleanest captures only. One capture
# in `_HELD_OUT_EVERY` is held out: more would test the parts better, and leave fewer to learn from.
_LEAST_CAPTURES, _CLEAN_CAPTURES, _HELD_OUT_EVERY = 6, 40, 4
# This many guesses of the phases are tried, each at the cost of a fit. A start is abandoned once
# its noise variance is this multiple of the best start's.
_GUESSES, _HOPELESS = 3, 2.0
# Each round has a limit on the paths in a capture and on the array's steps. Early rounds allow few
# paths, since more would explain away the array's errors.
_ROUNDS = ((1, 2), (2, 2), (MOST_PATHS, 4), (MOST_PATHS, 4))
# A part is kept only if it gains this many nats on the held-out captures or on the known angles,
# and on captures also this many standard errors. Lower limits keep more parts that only fit noise.
_LEAST_HELP, _LEAST_ERRORS = 3.0, 2.0
# The training captures count as evidence too if the held-out ones show this share of their mean
# gain.
_BORNE_OUT = 1 / 3
RELATIVE = (
    "the angles are relative: a ramp of phase across the array fits as well, so all of them may be "
    "off by one shift of their sines. One clean capture at a known angle mends that"
)


@torch.inference_mode(False)
def learn_array(
    geometry: Geometry,
    captures: Any,
    doa: Any = None,
    dod: Any = None,
    learn: str | Iterable[str] = "auto",
    *,
    snapshots: bool = False,
    mask: Any = None,
    doa_elevation: Any = None,
    dod_elevation: Any = None,
) -> ArrayResponse:
    """The real arrays behind `captures` of many scenes, whose angles need not be known.

    Args:
        captures: complex (B, P, n_rx, n_tx), or with `snapshots` (B, S, P, n_rx, n_tx), or a list
            if their S differ. Each holds a few paths, and some should have one that dominates.
        doa, dod, doa_elevation, dod_elevation: (B,) the strongest path's angles in radians, NaN
            where they are not known.
        learn: parts of `ArrayResponse`. "auto" keeps each only if it helps on held-out captures.
        mask: true where measured. It broadcasts to `captures`, or is a list like them.

    The result's `learn` names the parts that were kept: none, if the nominal array fits as well.
    Captures that hold no paths, or all show one scene, raise `ValueError`. Known angles that the
    learned array does not bear out are named in a warning.
    """
    first = captures[0] if isinstance(captures, list | tuple) and captures else captures
    device = first.device if isinstance(first, Tensor) else torch.device("cpu")
    array = ArrayResponse(geometry, PARTS if learn == "auto" else checked_parts(learn)).to(device)
    angles = {
        "doa": doa,
        "dod": dod,
        "doa_elevation": doa_elevation,
        "dod_elevation": dod_elevation,
    }
    reduced = Captures.of(geometry, captures, snapshots, mask, device, **angles)
    array = learned(array, reduced, learn == "auto")
    if array.learn and not array.anchored:
        warnings.warn(RELATIVE, stacklevel=3)
    return array


@torch.no_grad()
def learned(
    ideal: ArrayResponse,
    captures: Captures,
    choose: bool,
    announce: Callable[[str], None] = lambda stage: None,
) -> ArrayResponse:
    """`learn_array`, which may `choose` among the parts, and will `announce` each stage."""
    impurities = impurity(captures)
    if (count := int(impurities.isfinite().sum())) < _LEAST_CAPTURES:
        raise ValueError(
            f"an array is learned from at least {_LEAST_CAPTURES} captures of different scenes, "
            f"got {count}: for one source at a known angle, use calibration_from or --doa"
        )
    # Cleanest first, so that the held-out captures are a fair sample.
    numbers = impurities.argsort(stable=True)[:count]
    captures = take(captures, numbers)
    places = torch.arange(count, device=impurities.device)
    held_out = places % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1
    held_out &= ~captures.has_angle | (captures.has_angle.cumsum(0) > _LEAST_CAPTURES)
    if held_out.sum() < 2:
        held_out[-2:] = True
    training, testing = (take(captures, rows_where(part)) for part in (~held_out, held_out))

    announce("Guessing the phases")
    state = _started(ideal, training)
    for index, (most, steps) in enumerate(_ROUNDS, 1):
        if index == len(_ROUNDS):
            state.array.learn = ideal.learn
        announce(f"Fitting {'one path' if most == 1 else f'up to {most} paths'} a capture")
        state = improved(turned_to_known(state.again(most)), steps)
    check_variety(state.view, state.fit)

    announce("Testing on held-out captures")
    test = Fitted.searched(state.array, testing, floor=state.floor)
    for part in reversed(ideal.learn) if choose else ():
        simpler = _without(state.array, part)
        rivals = test.on(simpler), state.on(simpler)
        if not _helps(test, rivals[0], state, rivals[1]):
            test, state = rivals
    nominal = _without(ideal, *PARTS)
    before = Fitted.searched(nominal, testing, test.fit.count, floor=state.floor)
    plain = Fitted.searched(nominal, training, state.fit.count, floor=state.floor)
    if not _helps(test, before, state, plain):
        state, test = plain, before

    announce("Fitting all captures")
    state = improved(Fitted.searched(state.array, captures, floor=state.floor), 3)
    array = state.array
    array.anchored = check_known_angles(state, numbers) and is_anchored(state)
    array.held_out = _unexplained(before), _unexplained(test)
    if (share := 10 ** (array.held_out[1] / 10)) > POOR_FIT:
        warnings.warn(
            f"paths still leave {share:.0%} of the held-out captures "
            "unexplained. Unless noise and echoes are that strong, the array was not found: add "
            "captures of one clear source, or a known angle",
            stacklevel=5,
        )
    return array


def _started(ideal: ArrayResponse, captures: Captures) -> Fitted:
    """The best of a few starts: guessed phases, the nominal array, and a guess with delays."""
    clean = take(captures, slice(_CLEAN_CAPTURES)).without_angles()
    # Delays would hide the squint before it has fixed the shift.
    undelayed = _without(ideal, "delays")
    first, *others = guesses(undelayed, clean, _GUESSES)
    starts = [*known_guesses(undelayed, captures), first, undelayed, *others]
    starts += diffuse_guesses(undelayed, captures)
    if any(side.lags.requires_grad for side in ideal.sides):
        starts += guesses(ideal, clean, 1)
    for side in (side for start in starts for side in start.sides):
        side.by_pair.requires_grad_(False)
    fits = [improved(Fitted.searched(start, clean, 1), 2).again(1) for start in starts]
    floor = min(fit.floor for fit in fits)
    # Only those that still have a chance are fitted to the end.
    fits = [fit for fit in fits if fit.floor < _HOPELESS * floor]
    fits = [improved(replace(fit, floor=floor).on(fit.array), 3) for fit in fits]
    # Several shifts may fit alike. The likeliest is that of nearly nominal phases, and else the
    # first start's, so any other must be clearly better.
    likeness = [min(side.likeness for side in fit.array.sides) for fit in fits]
    likeliest = likeness.index(max(likeness)) if max(likeness) > NEARLY_NOMINAL else 0
    costs = [
        float(_costs(fit).sum())
        + len(clean) * (place != likeliest) * (1 + ("delays" in fit.array.learn))
        for place, fit in enumerate(fits)
    ]
    best = fits[costs.index(min(costs))].array
    # Setting `learn` again frees each pair's coupling, which a few captures could not determine.
    best.learn = best.learn
    return Fitted.searched(best, captures, 1)


def _without(array: ArrayResponse, *parts: str) -> ArrayResponse:
    """A copy of `array` in which these `parts` are ideal and no longer learned."""
    array = copy.deepcopy(array)
    array.learn = [part for part in array.learn if part not in parts]
    for parameter in array.parameters():
        parameter.mul_(parameter.requires_grad)
    return array


def _costs(state: Fitted) -> Tensor:
    return prior_of(state.view).penalised(state.view, state.fit)


def _helps(test: Fitted, rival: Fitted, trained: Fitted, trained_rival: Fitted) -> bool:
    """Whether an array is clearly better than its `rival`, on the captures or on known angles.

    Few held-out captures prove little by themselves, so the others count if those bear them out.
    """
    test_gains, training_gains = (
        _costs(rival) - _costs(test),
        _costs(trained_rival) - _costs(trained),
    )
    gains = (
        torch.cat([test_gains, training_gains])
        if test_gains.mean() > _BORNE_OUT * training_gains.mean()
        else test_gains
    )
    clear = gains.sum() > _LEAST_ERRORS * (gains - gains.mean()).norm()
    on_angles = trained_rival.angle_cost(trained) - trained.angle_cost(trained)
    return bool(clear and test_gains.sum() > _LEAST_HELP) or on_angles > _LEAST_HELP


def _unexplained(state: Fitted) -> float:
    """The share of the captures' energy that the paths leave unexplained, in dB."""
    return float(10 * (state.fit.rss.sum() / state.view.energy.sum()).clamp(min=1e-30).log10())
