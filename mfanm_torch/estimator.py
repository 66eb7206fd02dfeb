"""The main job: from a channel to its paths."""

import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import nn

from .batching import uncompiled
from .model.antennas.array import Domain
from .model.antennas.lobes import ambiguity
from .model.checks import one_of, positive_number
from .model.factors.atom import atom_of
from .model.factors.doppler import FAST_RANGES
from .model.geometry import Geometry, check_geometry, checked_earliest_delay
from .model.measurement.covariance import observed_covariance
from .model.measurement.inputs import Observation, checked_observation, computing
from .model.measurement.pilots import Pilots
from .paths.capacity import check_room
from .paths.job import Job
from .paths.models import Delays, Found, Request, find
from .paths.objective.evidence import PathSet
from .paths.objective.nuisance import Nuisance
from .paths.objective.view import View
from .paths.report.result import Paths
from .paths.start.network import Relaxation
from .solvers.base import Solver
from .solvers.choice import frequencies_of, starter
from .solvers.embedding import unserved
from .solvers.relaxation.table import DeviceAnchor
from .solvers.unrolled import UnrolledADMM


class Estimator(nn.Module):
    """Finds the paths of channels `(..., P, n_rx, n_tx)`.

    Args:
        solver: `ADMM`, `ExactSDP` or `UnrolledADMM`, on this geometry or on some of its
            frequencies, to start the search. `None` is a pretrained network: with `refine`, a
            frozen one of one or two layers on at most four frequencies. The search's own scan
            takes over where no network serves the geometry or under half of the channel is
            measured. The solver's `forward` and hooks are called, on parts of the batch.
        refine: whether to search for the paths with the most evidence. Without it the solver's own
            angles are reported, no delays are fitted, and the data is taken as ideal.
        delays: `True` gives each path one gain and a delay, `False` a free gain at each
            frequency, and "auto" takes the model with more evidence, channel by channel.
        false_alarm: the chance that noise alone adds a path to a channel.
        earliest_delay: seconds. Delays are reported from there over `geometry.delay_range`.
        assume_ideal: allow for no errors of the antennas, and for no noise that is not white.

    Angles, delays, gains and the channel carry gradients to `y` and to the pilots. The solver's
    parameters get gradients only without `refine`: an optimum does not depend on its start.
    """

    def __init__(
        self,
        geometry: Geometry,
        solver: Solver | None = None,
        refine: bool = True,
        delays: Delays = "auto",
        *,
        false_alarm: float = 1e-3,
        earliest_delay: float = 0.0,
        assume_ideal: bool = False,
    ) -> None:
        super().__init__()
        check_geometry(geometry)
        one_of("refine", refine, (True, False))
        one_of("delays", delays, ("auto", True, False))
        one_of("assume_ideal", assume_ideal, (True, False))
        if delays is True and math.isnan(geometry.delay_range):
            raise ValueError("delays=True needs at least 2 different frequencies")
        if not refine and any(geometry.sectors):
            raise ValueError("a solver's own angles know no sector: refine them, or leave it out")
        self.false_alarm = positive_number("false_alarm", false_alarm)
        if self.false_alarm >= 1:
            raise ValueError(
                f"false_alarm is a probability, and must be below 1, got {false_alarm}"
            )
        self.earliest_delay = checked_earliest_delay(geometry, earliest_delay)
        self.geometry, self.refine, self.delays = geometry, refine, delays
        self.assume_ideal = assume_ideal
        if solver is None and not refine:
            self.solver: Solver | None = UnrolledADMM.pretrained(geometry)
        elif solver is None and not unserved(geometry):
            self.solver = starter(geometry)
            self._solver_is_starter = True
        else:
            self.solver = solver
        # It tells where arrays go, even if there is no solver.
        self._anchor = DeviceAnchor()
        _warn_if_ambiguous(geometry)
        _warn_if_bursts_too_far(geometry)

    @uncompiled
    def forward(
        self,
        y: Any,
        n_paths: int | None = None,
        noise_std: Any = None,
        *,
        snapshots: bool = False,
        mask: Any = None,
        pilots: Pilots | None = None,
        covariance: int | None = None,
    ) -> Paths:
        """The paths of complex `y` (..., P, n_rx, n_tx), a tensor or an array.

        Args:
            n_paths: the number of paths; `None` takes each channel's from its data.
            noise_std: the standard deviation of one complex entry of `y`, one number or one per
                channel; `None` estimates it.
            snapshots: `y` is (..., S, P, n_rx, n_tx): S snapshots of one scene, which share their
                angles and delays. Each has its own gains, and may have its own timing offset.
                With motion they are the geometry's times, and share their gains too.
            mask: boolean, and broadcasts to `y`. Where it is false, `y` may hold anything.
            pilots: the beams through which `y` (..., P, K, J) or (..., P, K) was measured.
            covariance: a count of snapshots. `y` is then (..., P, n, n), the mean of `x x^H` over
                so many, where `x` is one frequency's measurement, row by row. It tells no delays,
                no phases of the gains and no channel. A `mask` may leave out whole antennas.
        """
        device = self._anchor.device
        delays = self.refine and not math.isnan(self.geometry.delay_range) and self.delays
        if covariance is None:
            seen, batch_shape = checked_observation(
                self.geometry, y, noise_std, device, snapshots, mask, pilots
            )
        else:
            if snapshots:
                raise ValueError("a covariance has no axis of snapshots: leave out snapshots=True")
            if delays is True:
                raise ValueError("delays=True needs phases, and a covariance has none")
            delays = False
            seen, batch_shape = observed_covariance(
                self.geometry, y, covariance, noise_std, device, mask, pilots
            )
        earliest = (None, self.earliest_delay) if delays else (None,)
        atoms = tuple(atom_of(self.geometry, seen.y.device, start) for start in earliest)
        n_paths = check_room(atoms, seen, n_paths, delays is True)
        ideal = self.assume_ideal or not self.refine
        request = Request(atoms, n_paths, delays, self.false_alarm, ideal, seen.y.dtype)
        finder = self._searched if self.refine else self._unrefined
        with computing(seen, () if self.refine else self.parameters()):
            job = Job(seen, request, batch_shape, self.refine).with_credible_count()
            paths = job.run(partial(finder, request))
        _warn_if_count_lowered(seen, job.seen)
        _warn_if_undecided(paths._undecided)
        _warn_if_too_fast(paths)
        return paths

    @torch.no_grad()
    def _searched(self, request: Request, seen: Observation, view: View) -> Found:
        if self.solver is None:
            return find(view, PathSet.empty(view), request)
        return find(view, self._relaxation.start(seen, view, request.prior(view)), request)

    def _unrefined(self, request: Request, seen: Observation, view: View) -> Found:
        count = request.prior(view).least
        if request.n_paths is None:
            # What unrefined angles leave in the residual would pass for more paths.
            count = self._searched(request, seen, view).paths.count
        paths = self._relaxation.answer(seen, view, count)
        return Found.of(request, view.atom, paths, Nuisance.none(view))

    @property
    def _relaxation(self) -> Relaxation:
        assert self.solver is not None
        return Relaxation(self.geometry, self.solver, self._frequencies, self._solver_is_starter)

    def __setattr__(self, name: str, value: Any) -> None:
        # A solver may also be put in later, as in `estimator.solver = network`.
        if name == "solver":
            self._frequencies: slice | list[int] = (
                slice(None) if value is None else frequencies_of(value, self.geometry)
            )
            self._solver_is_starter = False
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # An earlier release stored a ten-layer network here that never ran. The shipped starter
        # ran in its place, so that is what such a state stands for.
        solver = f"{prefix}solver."
        if self._solver_is_starter and f"{solver}layers.9.log_rho" in state:
            device = state[f"{solver}layers.9.log_rho"].device
            for name in [name for name in state if name.startswith(solver)]:
                del state[name]
            state.update(starter(self.geometry).to(device).state_dict(prefix=solver))
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"refine={self.refine}, delays={self.delays!r}"


def _among(flags: torch.Tensor) -> str:
    return f" in {int(flags.sum())} of {flags.numel()} channels" if flags.numel() > 1 else ""


def _warn_if_count_lowered(given: Observation, used: Observation) -> None:
    if (lowered := used.multiplicity < given.multiplicity).any():
        count = float(used.multiplicity[lowered].min()) * used.y.shape[1]
        warnings.warn(
            f"the covariance counts as only {count:,.0f} snapshots{_among(lowered)}: independent "
            "sources on an ideal array in white noise do not explain it more finely than that. "
            "The error bars are those of the smaller count, and the weakest sources may be missed. "
            "Check the calibration, and that the count is that of independent snapshots",
            stacklevel=6,
        )


def _warn_if_undecided(undecided: torch.Tensor) -> None:
    if undecided.any():
        where = _among(undecided)
        warnings.warn(
            f"no path is reported{where}, although one explains most of the energy: the data is "
            "too little to tell it from noise. Give the count (n_paths, --paths) or the noise "
            "level (noise_std, --noise-std)",
            stacklevel=6,
        )


def _warn_if_too_fast(paths: Paths) -> None:
    if not paths.geometry.motion:
        return
    # A path from beyond the search ends in its outermost ranges, so those are not trusted.
    limit = (FAST_RANGES / 2 - 1) * paths.geometry.doppler_range
    if (fast := (paths.doppler.abs() > limit).any(-1)).any():
        warnings.warn(
            f"a path's Doppler shift is beyond {limit:.5g} Hz{_among(fast)}, far past the "
            f"+-{paths.geometry.doppler_range / 2:.5g} Hz that the times tell apart. It may be "
            "faster still, and is then reported as several wrong paths: use closer times",
            stacklevel=6,
        )


def _warn_if_bursts_too_far(geometry: Geometry) -> None:
    if geometry.motion and geometry.doppler_range * (step := geometry.motion.step) < 0.5:
        warnings.warn(
            f"the times come in bursts with steps of {step:.3g} s, but lie too far apart to be "
            f"searched up to +-{0.5 / step:.5g} Hz. Only Doppler shifts within "
            f"+-{geometry.doppler_range / 2:.5g} Hz are found, and a faster path is reported "
            "wrongly: estimate each burst on its own, as a channel of a batch",
            stacklevel=3,
        )


def _warn_if_ambiguous(geometry: Geometry) -> None:
    for array in geometry.arrays:
        if shift := ambiguity(array):
            flat = array.domain in (Domain.COSINES, Domain.FACES)
            choice = "The lobe nearest broadside" if flat else "The lobe that fits best"
            warnings.warn(
                f"the geometry is ambiguous: on the {array.name} array, sines {shift:.2g} apart "
                "look alike at every frequency (its elements are too many wavelengths apart), so "
                f"an angle may be a grating lobe. {choice} is reported, unless "
                "you give the sector (with_sector, --sector)",
                stacklevel=3,
            )
            return
