"""Learning an array: the one on which many captures hold the fewest paths is the true one.

start from the cleanest captures -> fit with 1 path each, then 2, then all
-> keep the parts that help held-out captures -> fit all captures -> anchor
"""

import copy
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..batching import rows_where, take
from ..model.geometry import Geometry
from .anchor import is_anchored, turned_to_known
from .captures import Captures
from .elements import PARTS
from .fitting import Fitted, improved
from .response import ArrayResponse, checked_parts
from .scenes import MOST_PATHS, prior_of
from .start import guessed, impurity

_LEAST_CAPTURES, _CLEAN_CAPTURES, _HELD_OUT_EVERY = 6, 40, 4
# The most paths a capture in each round, and the most steps of the array.
_ROUNDS = ((1, 4), (2, 3), (MOST_PATHS, 4), (MOST_PATHS, 4))
# In nats: what a part must gain on the held-out captures, or on the known angles.
_LEAST_HELP = 3.0
# Paths within so many resolutions come from one direction.
_SAME_DIRECTION = 0.1
RELATIVE = (
    "the angles are relative: a ramp of phase across the array fits as well, so all of them may be "
    "off by one shift of their sines. One capture with a known angle mends that"
)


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
    Captures that hold no paths, or all show one scene, raise `ValueError`.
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
    own = Captures.of(geometry, captures, snapshots, mask, device, **angles)
    array = learned(array, own, learn == "auto")
    if array.learn and not array.anchored:
        warnings.warn(RELATIVE, stacklevel=2)
    return array


@torch.inference_mode(False)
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
    captures = take(captures, impurities.argsort(stable=True)[:count])
    places = torch.arange(count, device=impurities.device)
    held = places % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1
    held &= ~captures.has_angle | (captures.has_angle.cumsum(0) > _LEAST_CAPTURES)
    if held.sum() < 2:
        held[-2:] = True
    training, testing = (take(captures, rows_where(own)) for own in (~held, held))

    announce("Guessing the phases")
    state = _started(ideal, training)
    for index, (most, steps) in enumerate(_ROUNDS, 1):
        if index == len(_ROUNDS):
            state.array.learn = ideal.learn
        announce(f"Fitting {'one path' if most == 1 else f'up to {most} paths'} a capture")
        state = improved(turned_to_known(state.again(most)), steps)
    _check_scenes(state)

    announce("Testing on held-out captures")
    test = Fitted.searched(state.array, testing, floor=state.floor)
    for part in reversed(ideal.learn) if choose else ():
        simpler = _without(state.array, part)
        rivals = test.on(simpler), state.on(simpler)
        if not _helps(test, rivals[0], state, rivals[1]):
            test, state = rivals
    nominal = _without(ideal, *PARTS)
    before = Fitted.searched(nominal, testing, test.fit.count, floor=state.floor)
    if not _helps(test, before, state, state.on(nominal)):
        state, test = state.on(nominal), before

    announce("Fitting all captures")
    state = improved(Fitted.searched(state.array, captures, floor=state.floor), 3)
    array = state.array
    array.anchored, array.held_out = is_anchored(state), (_unexplained(before), _unexplained(test))
    return array


def _started(ideal: ArrayResponse, captures: Captures) -> Fitted:
    """The best of three starts: the nominal array, and guessed phases without and with delays."""
    clean = take(captures, slice(_CLEAN_CAPTURES)).without_angles()
    chains = _without(ideal, "coupling", "positions")
    starts = [_without(chains, "delays")]
    starts.append(guessed(starts[0], clean))
    if any(side.lags.requires_grad for side in chains.sides):
        starts.append(guessed(chains, clean))
    fits = [improved(Fitted.searched(own, clean, 1), 3) for own in starts]
    # A later one must be clearly better, since it has turned the paths further.
    costs = [float(_costs(own).sum()) + 2 * place * len(clean) for place, own in enumerate(fits)]
    array = copy.deepcopy(fits[costs.index(min(costs))].array)
    # Delays would hide the squint before it has fixed the shift.
    array.learn = [part for part in ideal.learn if part != "delays" or part in array.learn]
    return Fitted.searched(array, captures, 1)


def _without(array: ArrayResponse, *parts: str) -> ArrayResponse:
    array = copy.deepcopy(array)
    array.learn = [part for part in array.learn if part not in parts]
    for own in array.parameters():
        own *= own.requires_grad
    return array


def _costs(state: Fitted) -> Tensor:
    return prior_of(state.view).penalised(state.view, state.fit)


def _helps(test: Fitted, rival: Fitted, trained: Fitted, trained_rival: Fitted) -> bool:
    """Whether an array is clearly better than its `rival`: on held-out captures, or known angles."""
    gains = _costs(rival) - _costs(test)
    on_angles = trained_rival.angle_cost(trained) - trained.angle_cost(trained)
    error = float((gains - gains.mean()).norm())
    return float(gains.sum()) > max(_LEAST_HELP, error) or on_angles > _LEAST_HELP


def _unexplained(state: Fitted) -> float:
    return float(10 * (state.fit.rss.sum() / state.view.energy.sum()).clamp(min=1e-30).log10())


def _check_scenes(state: Fitted) -> None:
    fit, atom = state.fit, state.view.atom
    if (count := int((fit.count > 0).sum())) < max(_LEAST_CAPTURES // 2, len(fit.count) / 10):
        raise ValueError(
            f"only {count} of {len(fit.count)} captures hold a path, too few to learn the array "
            "from: they may be noise, or have the wrong axes, frequencies or positions"
        )
    params, shares = fit.params[fit.used][:2048], fit.energies[fit.used][:2048]
    near = atom.near(params[None], params[None], _SAME_DIRECTION)[0].to(shares)
    left = shares
    # One scene has no more directions than a capture has paths.
    for _ in range(int(fit.count.double().quantile(0.9)) + 1):
        left = left * (1 - near[(near @ left).argmax()])
    if left.sum() < shares.sum() / 10:
        raise ValueError(
            "the captures all show the same one or two scenes, which cannot be told from the "
            "array's errors: add captures with sources in other directions, or for one source at "
            "a known angle, use calibration_from or --doa"
        )
