"""A calibration from a capture of one source at a known angle.

Divided by the ideal response, the capture is `z[s, p, n] = c[s, p] g[p, n] + noise`, for snapshot
s, frequency p and chain n. The source `c` is free. Each `g[:, n]` is a cable's delay times a random
walk over frequency, whose step size the marginal likelihood chooses: from a constant, which
averages the noise of the whole band, to a free value at each frequency.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..model.antennas.directions import params_of, sector_walls
from ..model.checks import as_array, real_array
from ..model.factors.atom import atom_of
from ..model.factors.synthesis import ideal_channel
from ..model.geometry import Geometry, check_geometry, evenly_spread
from ..model.measurement.inputs import checked_observation
from ..paths.objective.evidence import PathSet
from ..paths.objective.prior import Prior
from ..paths.objective.view import View
from ..paths.search.loop import search
from .moving_source import without_motion

# How often the source and the response are fitted in turn. More rounds converge further, and cost
# time.
_ROUNDS = 6
# The candidates for the random walk's stiffness (the precision of its steps), relative to a
# frequency's mean weight. The last is so stiff that the response is constant.
_STIFFNESS = (*10.0 ** np.arange(-4, 6), 1e9)
# Cable delays are searched up to this many cycles of phase across the band, either way. A wider
# search finds longer cables, and takes longer.
_MOST_CYCLES = 32
# We warn if one source leaves more than `_MOST_UNEXPLAINED` of the capture's energy, or if a second
# source has more than `_LEAST_SECOND` of it. Lower shares warn about more usable captures.
_MOST_UNEXPLAINED, _LEAST_SECOND = 0.3, 0.02
# The test for an echo needs this many chains, since with fewer any errors look like an echo. An
# echo is believed only if the two-path fit's residual is under this share of the echo's energy.
_LEAST_CHAINS, _ECHO_LEAVES = 6, 0.1


def calibration_from(
    geometry: Geometry,
    capture: Any,
    doa: float | None = None,
    dod: float | None = None,
    *,
    doa_elevation: float = 0.0,
    dod_elevation: float = 0.0,
    rx_range: float = math.inf,
    tx_range: float = math.inf,
    mask: Any = None,
) -> np.ndarray:
    """The response for `geometry.with_calibration`, from a `capture` of one path without echoes.

    Args:
        capture: complex (..., P, n_rx, n_tx). Leading axes are snapshots, each with its own unknown
            spectrum and delay.
        doa, dod: the path's azimuths in radians; a single antenna needs none.
        rx_range, tx_range: metres from the arrays' centres, for a geometry with a near field.
        mask: true where measured.

    The response is (P, n_rx, n_tx), or (1, n_rx, n_tx) if it is the same at every frequency. What
    all chains share cannot be told from the source, so its RMS is 1 and the first chain's phase is
    0. A calibration that `geometry` already has plays no part.

    If the antennas take turns (`with_motion`) and the capture has a snapshot for each time, the
    source may move within the snapshots' Doppler range. Otherwise it must stand still.
    """
    check_geometry(geometry)
    timed, geometry = geometry, replace(geometry, motion=None)
    ideal = _ideal(geometry, (doa, doa_elevation, rx_range), (dod, dod_elevation, tx_range))
    observation, _ = checked_observation(geometry, capture, None, torch.device("cpu"), mask=mask)
    y = as_array(observation.y).reshape(np.shape(capture)).astype(np.complex128)
    if not y.any():
        raise ValueError("the capture is all zero, so it calibrates nothing")
    y = without_motion(timed, y / np.abs(y).max()).reshape(-1, *ideal.shape)
    hertz = np.array(geometry.frequencies)
    order = hertz.argsort()
    z = (y / np.where(ideal != 0, ideal, np.inf))[:, order]
    # Masked entries are 0 by now, as are those of dead chains and unused carriers.
    snapshots = _Snapshots(z, (z != 0) * np.abs(ideal[order]) ** 2, hertz[order])

    fit = min((snapshots.fit(delays) for delays in (False, True)), key=lambda fit: fit.cost)
    response = _factored_if_it_fits(snapshots, fit, geometry.shape)
    if doubt := _doubt(geometry, snapshots, fit, ideal[order]):
        warnings.warn(
            f"the capture is not one clean source, so the calibration may make the angles worse: "
            f"{doubt}. Capture again, or learn the array from many scenes with learn_array or "
            "mfanm calibrate without --doa",
            stacklevel=2,
        )
    response = _normalised(response)[order.argsort()].reshape(geometry.shape)
    return response.mean(0, keepdims=True) if fit.constant else response


def _ideal(geometry: Geometry, *directions: tuple[Any, float, float]) -> np.ndarray:
    """The path's ideal channel (P, n_rx n_tx)."""
    params = []
    for name, array, (azimuth, elevation, distance) in zip(
        ("doa", "dod"), geometry.arrays, directions, strict=True
    ):
        if azimuth is None and array.rank:
            raise ValueError(f"the source's {name} is needed, as the {array.name} side is an array")
        place = real_array(name, [azimuth or 0.0, elevation, distance])
        if not (np.abs(place[:2]) <= [2 * math.pi, math.pi / 2]).all():
            raise ValueError(f"the source's {name} and its elevation must be angles in radians")
        if array.rank and distance != math.inf and not distance >= (array.nearest or math.inf):
            raise ValueError(
                f"a range of {distance:g} m needs a geometry whose near field starts no further out"
            )
        covered = array.table and array.table.sector
        if covered and (sector_walls(covered, *torch.from_numpy(place[:2])) > 1e-6).any():
            raise ValueError(f"the source's {name} lies outside the {array.name} pattern's table")
        params.append(params_of(array, *torch.from_numpy(place)[:, None]))
    gains = torch.ones(1, geometry.n_freq, dtype=torch.complex128)
    return ideal_channel(geometry, (params[0], params[1]), gains).flatten(1).numpy()


@dataclass(frozen=True)
class _Fit:
    """A fitted `response` (P, N). `freedom` is the effective number of values in each chain's."""

    response: np.ndarray
    cost: float
    residual: float
    freedom: float
    constant: bool


class _Snapshots:
    """The capture over the ideal response, `z`, and its `weights` (S, P, N), at rising `hertz`."""

    def __init__(self, z: np.ndarray, weights: np.ndarray, hertz: np.ndarray) -> None:
        self.z, self.weights, self.weighted, self.hertz = z, weights, weights * z, hertz
        levels = (weights * np.abs(z) ** 2).sum((0, 1))
        self.energy, self.strongest, self.live = levels.sum(), levels.argmax(), levels > 0
        self.dof = np.count_nonzero(weights) - np.count_nonzero(weights.any(2))
        self.dof -= self.live.sum() - 1
        self.places = (hertz - hertz.mean()) / (np.ptp(hertz) or 1)
        # A random walk's variance grows with the gap, so distant frequencies are linked less.
        self.links = 1 / np.maximum(np.diff(self.places) * len(hertz), 1e-3)

    def source(self, response: np.ndarray) -> np.ndarray:
        """The source `c` (S, P) that fits best in weighted least squares, given the `response`."""
        energy = np.einsum("spn,pn->sp", self.weights, np.abs(response) ** 2)
        return np.einsum("spn,pn->sp", self.weighted, response.conj()) / np.maximum(energy, 1e-300)

    def residual(self, response: np.ndarray) -> float:
        residual = self.z - self.source(response)[..., None] * response
        return float((self.weights * np.abs(residual) ** 2).sum())

    def fit(self, delays: bool) -> _Fit:
        """Alternating least squares, which starts by taking the strongest chain for the source."""
        source = self.z[..., self.strongest]
        # Each chain costs its delay, which is one real number, and a little more for the search.
        penalty = delays * (self.live.sum() - 1) * (1 + math.log(len(self.places)))
        for _ in range(_ROUNDS):
            weights = np.einsum("spn,sp->pn", self.weights, np.abs(source) ** 2)
            sums = np.einsum("spn,sp->pn", self.weighted, source.conj())
            rates = cable_rates(sums, self.places) if delays else np.zeros(1)
            cables = np.exp(1j * np.outer(self.places, rates))
            cost, walk, freedom, stiffness = self._best_walk(sums * cables.conj(), weights)
            response = walk * cables
            source = self.source(response)
        constant = stiffness == _STIFFNESS[-1] and not delays
        return _Fit(response, cost + penalty, self.residual(response), freedom, constant)

    def _best_walk(
        self, sums: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray, float, float]:
        """The cost, the walk (P, N), its freedom and its stiffness, for the likeliest stiffness."""
        unit, chains = weights.mean(), self.live.sum()
        sums, weights = sums[:, self.live] / unit, weights[:, self.live] / unit
        tried = []
        for stiffness in _STIFFNESS:
            walk, logdet = _smoothed(sums, weights, stiffness * self.links)
            residual = max(self.energy - unit * np.vdot(walk, sums).real, 1e-13 * self.energy)
            # One chain's worth of freedom is the source's.
            occam_factor = (logdet / chains - len(self.links) * math.log(stiffness)) * (chains - 1)
            penalty = 2.0 * (stiffness != _STIFFNESS[-1])
            tried.append(
                (self.dof * math.log(residual) + occam_factor + penalty, stiffness, walk, logdet)
            )
        cost, stiffness, walk, logdet = min(tried, key=lambda trial: trial[0])
        # The smoother's trace is the slope of its logdet in the weights' scale.
        freedom = (_smoothed(sums, 1.01 * weights, stiffness * self.links)[1] - logdet) / 0.01
        all_chains = np.zeros((len(walk), len(self.live)), complex)
        all_chains[:, self.live] = walk
        return cost, all_chains, freedom / chains, stiffness


def _smoothed(sums: np.ndarray, weights: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, float]:
    """Solves each chain's tridiagonal `(weights + Laplacian(links)) g = sums`; also its logdet."""
    before, after = np.append(0, links), np.append(links, 0)
    diagonal = weights.T + (before + after) * (1 + 1e-15) + 1e-12
    factor = cholesky_banded(np.stack([np.tile(-before, len(diagonal)), diagonal.ravel()]))
    walk = cho_solve_banded((factor, False), sums.T.ravel()).reshape(diagonal.shape).T
    return walk, 2 * np.log(factor[1]).sum()


def cable_rates(sums: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The radians (N,) per unit of `places` (P,) by which each chain's `sums` (P, N) turn."""
    width = np.ptp(places) or 1
    places = places / width
    half_width = min((len(places) - 1) / 2, _MOST_CYCLES)
    best, step = np.zeros(sums.shape[1]), 1 / 8
    for _ in range(5):
        shifts = np.arange(-half_width, half_width + step / 2, step)
        turned = sums * np.exp(-2j * np.pi * np.outer(places, best))
        best += shifts[np.abs(np.exp(-2j * np.pi * np.outer(shifts, places)) @ turned).argmax(0)]
        half_width, step = step, step / 8
    return 2 * np.pi * best / width


def _doubt(geometry: Geometry, snapshots: _Snapshots, fit: _Fit, ideal: np.ndarray) -> str | None:
    """The reason why the capture seems to hold more than one source, or `None` if it is clean."""
    if (share := fit.residual / snapshots.energy) > _MOST_UNEXPLAINED:
        return f"one source leaves {share:.0%} of it unexplained"
    residual = snapshots.z - snapshots.source(fit.response)[..., None] * fit.response
    rows = (residual * np.sqrt(snapshots.weights)).reshape(-1, residual.shape[2])[:, snapshots.live]
    values, sizes = np.linalg.svd(rows, compute_uv=False) ** 2, np.array(rows.shape) - [0, 1]
    if sizes.min() > 1:
        noise = values[1:].sum() / np.prod(sizes - 1) * (np.sqrt(sizes).sum() + 2) ** 2
        if (share := (values[0] - noise) / snapshots.energy) > _LEAST_SECOND:
            return f"a second source has about {share:.0%} of its energy"
    # A copy of the same signal leaves no residual. It makes the response itself a second wave.
    if (share := _echo(geometry, fit.response * ideal, snapshots.hertz)) > _LEAST_SECOND:
        return f"the response looks like an echo with {share:.0%} of the power, not like chains"
    if len(snapshots.z) < 3 < len(snapshots.hertz) < 2 * fit.freedom:
        jumps = np.abs(np.diff(np.abs(_normalised(fit.response)), axis=0)) ** 2
        if jumps.mean() > _LEAST_SECOND:
            return "the response jumps from one frequency to the next"
    return None


def _echo(geometry: Geometry, response: np.ndarray, hertz: np.ndarray) -> float:
    """An echo's power over the main path's, if two ideal paths explain `response` (P, N), or 0."""
    if response.shape[1] < _LEAST_CHAINS:
        return 0.0
    subset = evenly_spread(hertz, min(len(hertz), 8))
    narrowed = geometry.bare.at(hertz[subset])
    y = torch.from_numpy(response[subset]).view(1, 1, *narrowed.shape)
    observation = checked_observation(narrowed, y / y.abs().max(), None, y.device, True)[0]
    view = View.of(atom_of(narrowed, y.device), observation, y.dtype)
    two_paths = search(view, PathSet.empty(view), Prior.of(view, 2, 1e-3))
    weaker, stronger = (two_paths.explained[0] * two_paths.variance).sort().values.tolist()
    return weaker / stronger * bool(two_paths.rss < _ECHO_LEAVES * weaker)


def _factored_if_it_fits(
    snapshots: _Snapshots, fit: _Fit, shape: tuple[int, int, int]
) -> np.ndarray:
    """The response as a receive times a transmit factor, unless that fits clearly worse.

    The product has fewer unknowns, and so picks up less noise.
    """
    saved_freedom = (shape[1] - 1) * (shape[2] - 1) * fit.freedom
    if not saved_freedom:
        return fit.response
    left, values, right = np.linalg.svd(fit.response.reshape(shape), full_matrices=False)
    factored = (left[..., :1] * values[:, :1, None] * right[:, :1]).reshape(fit.response.shape)
    dof = snapshots.dof - (fit.freedom - 1) * (snapshots.live.sum() - 1)
    allowed = (2 * saved_freedom + 4) * fit.residual / max(dof, 1) + 1e-12 * snapshots.energy
    return factored if snapshots.residual(factored) - fit.residual <= allowed else fit.response


def _normalised(response: np.ndarray) -> np.ndarray:
    """The `response` (P, N) with unit RMS at each frequency, and the first live chain's phase 0."""
    power = np.abs(response) ** 2
    # The phase of a chain that is nearly dead would be noise.
    first = np.flatnonzero(power.sum(0) >= 1e-3 * power.sum(0).max())[0]
    turn = np.exp(-1j * np.angle(response[:, first, None]))
    return response * turn / np.sqrt(np.maximum(power.mean(1, keepdims=True), 1e-300))
