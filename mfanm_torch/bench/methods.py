"""The line-up of methods for a scenario, each tuned on channels of its own."""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial

import torch
from scipy.optimize import minimize

from ..estimator import Estimator
from ..evaluation.music import MUSIC
from ..evaluation.nomp import NOMP
from ..evaluation.scoring import Method
from ..model.geometry import Geometry
from ..model.simulation.metrics import relative_error_db
from ..model.simulation.scenarios import Scenario
from ..solvers import step
from ..solvers.base import Solution, Solver
from ..solvers.moments import solved_moments, true_moments
from ..solvers.unrolled import UnrolledADMM
from .harness import Settings, counted
from .peers.acoustic import one_snapshot_peers
from .peers.lines import narrowband_anm

# The sizes of sub-array, as shares of the array, among which MUSIC gets its best.
_MUSIC_SHARES = (0.62, 0.5, 0.75)


def fixed_steps(
    geometry: Geometry, steps: int, rho: float, rho_t: float, alpha: float
) -> UnrolledADMM:
    """Plain ADMM: the same penalties and relaxation in every step."""
    network = UnrolledADMM(geometry, steps).requires_grad_(False)
    for layer in network.layers:
        layer.get_parameter("log_rho").copy_(torch.tensor([rho, rho_t]).log())
        layer.get_parameter("alpha").fill_(alpha)
    return network


def tune_steps(
    geometry: Geometry, steps: int, loss: Callable[[UnrolledADMM], float], settings: Settings
) -> UnrolledADMM:
    """The fixed penalties and relaxation with the least `loss`, by Nelder-Mead."""

    def build(point: list[float]) -> UnrolledADMM:
        rho, rho_t, alpha = math.exp(point[0]), math.exp(point[1]), min(point[2], 2.0)
        return fixed_steps(geometry, steps, rho, rho_t, alpha).to(settings.device)

    start = torch.tensor([*map(math.log, step.GOOD_RHO), step.GOOD_ALPHA[0]])
    simplex = torch.cat([start[None], start - torch.tensor([0.6, 0.9, 0.2]).diag()])
    options = {"maxfev": settings.size(60, 4), "initial_simplex": simplex.numpy()}
    return build(minimize(lambda x: loss(build(x)), start, method="Nelder-Mead", options=options).x)


def moment_error_db(solver: Solver, solution: Solution, reference: torch.Tensor) -> float:
    return float(relative_error_db(solved_moments(solver.problem, solution), reference).mean())


@cache
def tuned_for_paths(scenario: Scenario, steps: int, settings: Settings) -> UnrolledADMM:
    """Fixed steps tuned to what the networks are trained on: the true paths' moments."""
    count = settings.size(64 if scenario.geometry.n_rx <= 8 else 16, 2)
    channels = settings.place(settings.draw(scenario, count, tuning=True))

    def loss(network: UnrolledADMM) -> float:
        return moment_error_db(
            network, network(channels.y), true_moments(network.problem, channels)
        )

    return tune_steps(scenario.geometry, steps, loss, settings)


def best_of(variants: list[Method], scenario: Scenario, settings: Settings) -> Method:
    """The variant with the fewest failures on tuning channels, and then the least error."""
    if settings.quick:
        return variants[0]
    channels = settings.draw(scenario, 32, tuning=True)
    report = settings.evaluate(dict(enumerate(variants)), scenario.geometry, channels)
    ranks = [(score.failures, float(score.angle_errors.median())) for score in report.values()]
    return variants[ranks.index(min(ranks))]


def with_solver(solver: Solver, refine: bool, settings: Settings) -> Method:
    return counted(Estimator(solver.geometry, solver, refine).to(settings.device))


def line_up(scenario: Scenario, settings: Settings) -> dict[str, Callable[[], Method]]:
    """Builders of every method that suits the geometry. Tuning happens when one is called."""
    geometry, device = scenario.geometry, settings.device

    def narrowband() -> Method:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the geometry is ambiguous")
            variants = [narrowband_anm(geometry, alone, device) for alone in (True, False)]
        return best_of(variants, scenario, settings)

    musics: list[Method] = [MUSIC(geometry, share) for share in _MUSIC_SHARES]
    methods: dict[str, Callable[[], Method]] = {
        "Estimator": lambda: counted(Estimator(geometry).to(device)),
        "Network": lambda: counted(Estimator(geometry, refine=False).to(device)),
        "NOMP": lambda: NOMP(geometry),
        "NOMP + swaps": lambda: NOMP(geometry, swaps=True),
        "Wideband MUSIC": lambda: best_of(musics, scenario, settings),
        "Narrowband ANM": narrowband,
    }
    if min(geometry.shape[1:]) > 1:
        return methods
    return methods | {
        name: partial(best_of, variants, scenario, settings)
        for name, variants in one_snapshot_peers(geometry).items()
    }
