"""An array and its captures' paths, refitted together.

Each group of parameters has a Gaussian prior whose variance is learned too, as a path's power is.
So what the captures do not show stays ideal.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..paths.objective.evidence import PathSet
from ..paths.objective.view import View
from ..paths.search.refine import Refined
from .captures import Captures
from .curvature import curvature, free_parameters
from .known import KnownAngles, cosines_of, on_known_lobes
from .response import ArrayResponse
from .scenes import MOST_PATHS, find_paths, refined, view_of

# The widest prior of each parameter, in nepers or radians. The coupling's falls with the distance.
_WIDEST = {"levels": 1.0, "phases": 2.0, "lags": 10.0, "by_distance": 0.3, "by_pair": 0.2}
_WIDEST |= {"shifts": 0.5}
# No prior gets narrower than `_NARROWEST`, which keeps its precision finite. No step is longer than
# `_REACH` times the widest prior, since the quadratic model holds only nearby.
_NARROWEST, _REACH = 1e-4, 2.0
# The noise floor is this quantile of the captures' variances, so this share of them weigh alike.
# With a lower share the array would suit the few cleanest captures at the cost of the rest. The
# value was chosen for rings whose radios give phases alone.
_EQUAL_SHARE = 0.8
# Each step updates the priors this often, and is halved at most this often if the cost rises.
_PRIOR_UPDATES, _HALVINGS = 3, 3
# The steps end once one gains under `_LEAST_GAIN` nats in all, or under `_LEAST_GAIN_EACH` for each
# capture. Lower limits converge further, and take more steps.
_LEAST_GAIN, _LEAST_GAIN_EACH = 1.0, 0.05


@dataclass(frozen=True)
class Fitted:
    """The `fit` of some `captures` on an `array`, whose values are never changed in place.

    Attributes:
        floor: the least noise variance of a capture.
    """

    array: ArrayResponse
    captures: Captures
    view: View
    fit: Refined
    floor: float

    @classmethod
    def searched(
        cls,
        array: ArrayResponse,
        captures: Captures,
        most: int | Tensor = MOST_PATHS,
        start: PathSet | None = None,
        floor: float | None = None,
    ) -> "Fitted":
        """The fit from a search for at `most` so many paths in each capture.

        Without a `floor`, it is taken from the noise variances that the search finds.
        """
        view = view_of(array.geometry, captures)
        fit = find_paths(view, start or PathSet.empty(view), most)
        fit = on_known_lobes(view, fit, captures.known)
        # Only the worst captures count less, or the array would suit a few at the cost of all.
        floor = floor or float(fit.variance.quantile(_EQUAL_SHARE))
        view = replace(view, floor=torch.full_like(view.floor, floor))
        rise = (fit.variance / floor).clamp(max=1).log()[:, None]
        paths = replace(fit.paths, log_power=fit.log_power + rise)
        return cls(array, captures, view, refined(view, paths), floor)

    def on(self, array: ArrayResponse, paths: PathSet | None = None) -> "Fitted":
        """The same paths, or these, refined on another array."""
        view = view_of(array.geometry, self.captures, self.floor)
        return replace(self, array=array, view=view, fit=refined(view, paths or self.fit))

    def again(self, most: int | Tensor = MOST_PATHS) -> "Fitted":
        """The fit after a new search that starts from these paths."""
        return self.searched(self.array, self.captures, most, self.fit)

    @cached_property
    def known(self) -> list[KnownAngles]:
        """The known angles of the receive and of the transmit side."""
        return [KnownAngles.of(self.view, self.fit, self.captures.known, side) for side in (0, 1)]

    def angle_cost(self, like: "Fitted") -> float:
        """What the known angles cost, if they scatter as in `like`."""
        pairs = zip(self.known, like.known, strict=True)
        return sum(float(known.cost(other.scatter())) for known, other in pairs if len(known.rows))


def improved(state: Fitted, steps: int) -> Fitted:
    """After at most so many Gauss-Newton `steps` of the array, each with the paths refitted."""
    if not free_parameters(state.array) or not state.fit.count.any():
        return state
    groups, widest = _groups(state.array)
    variances = widest.square()
    for _ in range(steps):
        values = parameters_to_vector(free_parameters(state.array))
        gradient, hessian, following = _quadratic(state)
        for _ in range(_PRIOR_UPDATES):
            covariance = _inverse(hessian, variances)
            goal = covariance @ (hessian @ values - gradient)
            # MacKay's evidence update: a group's variance is its squared values' sum over gamma,
            # the number of its parameters that the data determine. It is kept as a share of the
            # widest.
            squares, gamma = (
                torch.bincount(groups, terms)
                for terms in ((goal / widest).square(), 1 - covariance.diagonal() / variances)
            )
            shares = (squares / gamma.clamp(min=1e-6))[groups].clamp(max=1)
            variances = (shares * widest.square()).clamp(min=_NARROWEST**2)
        step = _inverse(hessian, variances) @ (hessian @ values - gradient) - values
        step = step / (step.abs() / widest / _REACH).max().clamp(min=1)

        def cost(
            fitted: Fitted, values: Tensor, variances: Tensor = variances, old: Fitted = state
        ) -> float:
            prior = (values.square() / variances).sum() / 2
            return float(fitted.fit.cost.sum() + prior) + fitted.angle_cost(old)

        for _ in range(_HALVINGS + 1):
            trial = _stepped(state, values + step, following @ step)
            if (gain := cost(state, values) - cost(trial, values + step)) > 0:
                state = trial
                break
            step = step / 2
        if gain < max(_LEAST_GAIN, _LEAST_GAIN_EACH * len(state.captures)):
            break
    return state


def _stepped(state: Fitted, values: Tensor, falls: Tensor) -> Fitted:
    """The fit on the array with these parameter `values`, from paths that are moved by `-falls`."""
    array, longest_move = copy.deepcopy(state.array), state.view.atom.resolution / 2
    vector_to_parameters(values.clone(), free_parameters(array))
    for side in array.sides:
        side.unwrap()
    params = state.fit.params - falls.clamp(-longest_move, longest_move)
    return state.on(array, replace(state.fit.paths, params=params))


def _inverse(hessian: Tensor, variances: Tensor) -> Tensor:
    """The posterior covariance of the parameters, under priors with these `variances`."""
    # Rounding leaves the Hessian slightly indefinite in directions that the paths can imitate.
    ridge = 1 / variances + 1e-9 * hessian.diagonal().abs()
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(hessian + ridge.diag()).L).nan_to_num()


def _quadratic(state: Fitted) -> tuple[Tensor, Tensor, Tensor]:
    """The cost's gradient (K,) and both results of `curvature`, with the known angles' terms."""
    with torch.enable_grad():
        paths = replace(state.fit.paths, params=state.fit.params.clone().requires_grad_())
        cost = state.array.costs(state.view, paths).sum()
        *by_array, by_paths = torch.autograd.grad(
            cost, [*free_parameters(state.array), paths.params]
        )
    hessian, following = curvature(state.array, state.view, state.fit)
    # The paths are only near their optimum. What refitting them would still gain must not be
    # credited to the array, so it is taken out of the gradient.
    gradient = torch.cat([part.flatten() for part in by_array])
    gradient = gradient - by_paths.flatten() @ following.flatten(0, 2)
    for side, known in enumerate(state.known):
        if len(known.rows):
            (slots, errors, projectors, _), weights = (
                known.nearest(),
                known.weights(known.scatter()),
            )
            jacobian = -projectors @ following[known.rows, slots, cosines_of(state.view, side)]
            weighted = (jacobian * weights[:, None, None]).flatten(0, 1).mT
            gradient = gradient + weighted @ errors.flatten()
            hessian = hessian + weighted @ jacobian.flatten(0, 1)
    return gradient, hessian, following


def _groups(array: ArrayResponse) -> tuple[Tensor, Tensor]:
    """Which prior (K,) each free parameter has, and that prior's widest deviation."""
    labels: list[Tensor] = []
    widest = []
    for side in array.sides:
        by_class = side.by_distance.new_ones(len(side.by_distance))
        by_class = by_class.index_put((side.classes,), side.distances.to(by_class))
        distances = {"by_distance": by_class[:, None], "by_pair": side.distances[..., None]}
        for name, values in side.named_parameters():
            if values.requires_grad:
                distance = distances.get(name, values.new_ones(())).expand_as(values).flatten()
                labels.append(100 * len(labels) + (1.5 * distance.log2()).round())
                widest.append(_WIDEST[name] / distance)
    return torch.cat(labels).unique(return_inverse=True)[1], torch.cat(widest)
