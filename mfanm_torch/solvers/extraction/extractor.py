"""`VandermondeExtractor`: the paths behind any solver's solution, with no return to the data."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...batching import per_channel, rows_where, unflatten
from ...limits import MAX_PATHS
from ...model.antennas.directions import direction_of
from ...model.channel import energy, power, steering
from ...model.checks import whole_number
from ...model.geometry import Geometry, check_geometry
from ...slots import picked, resized, slots_in_use
from ..base import Moments, Solution
from ..embedding import Embedding
from ..relaxation.problem import Problem
from . import vandermonde
from .fit import PathFit
from .pairing import OnLines
from .reading import read_solution
from .seeds import paired_sines

# Without a given count, a path must explain this share of the solution's energy, and at most this
# many paths are tried. A lower share keeps weaker paths, and also more false ones.
_LEAST_SHARE, _MOST_UNCOUNTED = 1e-2, 16
# An eigenvalue under this share of the largest is not counted as a path. Masses are amplitudes, so
# this is the square root of `_LEAST_SHARE`, halved for a margin.
_LEAST_MASS = 0.05


@dataclass(frozen=True)
class ExtractedPaths:
    """Paths, strongest first. It unpacks into `doa, dod, gains`.

    Attributes:
        doa, dod, doa_elevation, dod_elevation: (..., L) radians; NaN where unseen or past `count`.
        gains: (..., L, P), or (..., S, L, P) with snapshots; 0 past `count`. They are those of the
            solution's channel at the arrays' first elements, and so as shrunk as that is.
        count: (...) the number of paths.
    """

    doa: Tensor
    dod: Tensor
    gains: Tensor
    doa_elevation: Tensor
    dod_elevation: Tensor
    count: Tensor

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.doa, self.dod, self.gains))


class VandermondeExtractor(nn.Module):
    """Decomposes a solution's two Toeplitz matrices into sines, and pairs them by its channel.

    A panel's two matrices each see one axis, and cannot part paths that nearly share a row or a
    column. An uneven line's matrix is that of a longer line, most of which is a guess. So on these
    arrays the sines are then moved to where they fit the solution's channel best.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        check_geometry(geometry)
        if any(geometry.sectors):
            raise ValueError("the relaxation knows no sector: use Estimator, or a geometry without")
        self.geometry, self.embedding = geometry, Embedding(geometry)
        # The lifts are the same under both norms, and this one has the higher size limit.
        self.problem = Problem(self.embedding.lines, "linf")

    def forward(self, solution: Solution, n_paths: int | None = None) -> ExtractedPaths:
        """The paths of a `solution` on this geometry. Without `n_paths`, those that stand out."""
        relaxed = read_solution(solution, self.geometry, self.embedding, self.problem)
        moments, channel = relaxed.moments, relaxed.channel
        count = torch.zeros(len(channel), dtype=torch.long, device=channel.device)
        if n_paths is not None:
            most = min(self.geometry.n_rx * self.geometry.n_tx - 1, MAX_PATHS)
            count = count + whole_number("n_paths", n_paths, 1, most)
        sines = channel.real.new_zeros(len(channel), n_paths or 1, 2)
        if len(channel):
            # An optimum of 0 has no paths.
            count = count * (energy(channel) > 0)
            if n_paths is None:
                count = self._count(moments, channel, solution._noise_share)
            sines, count = self._sines(moments, channel, count)
            sines = resized(sines, n_paths or max(int(count.max()), 1))
            is_panel = any(array.rank == 2 for array in self.geometry.arrays)
            if is_panel or self.embedding.interpolates:
                fit = PathFit(self.embedding, channel.to(torch.complex128))
                sines = fit.settled(sines.double(), count).to(sines.dtype)
        paths = self._reported(sines, channel, count)
        snapshots = solution.channel.ndim > solution.value.ndim + 3
        gains = paths[2] * per_channel(relaxed.scale, paths[2])
        gains = gains if snapshots else gains[:, 0]
        found = ExtractedPaths(paths[0], paths[1], gains, paths[3], paths[4], count)
        return unflatten(found, tuple(solution.value.shape))

    def _sines(self, moments: Moments, channel: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The sines (B, L, 2) of `count` (B,) paths, and how many of them the moments hold."""
        lines = OnLines(self.embedding.lines, channel.detach())
        sines, found = paired_sines(self.problem, moments, lines, count)
        return sines.to(channel.real.dtype), found

    @torch.no_grad()
    def _count(self, moments: Moments, channel: Tensor, noise_share: Tensor | None) -> Tensor:
        """The count (B,), lowered from the moments' rank until each path stands out from noise."""
        channel = channel.to(torch.complex128)
        total = energy(channel)
        count = torch.zeros_like(total, dtype=torch.long)
        for (_, lift), t in zip(self.problem.arrays, moments, strict=True):
            masses = vandermonde.decompose(lift, t).weights
            count = count.maximum((masses > _LEAST_MASS * masses[:, :1]).sum(1))
        # Paths may share a sine on each side, so there can be more of them than either rank.
        entries = self.geometry.n_rx * self.geometry.n_tx
        count = (count + 1).clamp(max=min(_MOST_UNCOUNTED, max(entries // 2, 1))) * (total > 0)
        share = 0 * total if noise_share is None else noise_share.flatten()
        # The norm shrinks a true path, and a false one even more, so the threshold can lie below
        # the share that noise would reach.
        least_share = (0.7 * share).clamp(min=_LEAST_SHARE)
        rows = rows_where(count > 0)
        while len(rows):
            fit = PathFit(self.embedding, channel[rows])
            sines, found = self._sines(tuple(t[rows] for t in moments), fit.channel, count[rows])
            weak = (fit.weakest_share(sines, found) < least_share[rows]) & (found > 0)
            count[rows] = found - weak.long()
            rows = rows[weak & (found > 1)]
        return count

    def _reported(self, sines: Tensor, channel: Tensor, count: Tensor) -> list[Tensor]:
        lines = self.embedding.lines
        fit = PathFit(self.embedding, channel.to(torch.complex128))
        gains = fit.gains(sines.double(), count)
        rx, tx = (steering(side, sines[..., i]) for i, side in enumerate(lines.sides))
        first = self.embedding(rx[..., None] * tx[..., None, :])[..., 0, 0].sgn()
        gains = (gains * first[:, None]).mT
        used = slots_in_use(count, sines.shape[1])
        order = power(gains.detach()).sum((1, 3)).where(used, -1).argsort(dim=1, descending=True)
        arrays = self.geometry.arrays
        params = self.embedding.params(picked(sines, order)).split([a.rank for a in arrays], -1)
        arrival, departure = (
            direction_of(array, cosines).where(used[..., None], torch.nan)
            for array, cosines in zip(arrays, params, strict=True)
        )
        gains = gains.take_along_dim(order[:, None, :, None], 2).to(channel.dtype)
        return [arrival[..., 0], departure[..., 0], gains, arrival[..., 1], departure[..., 1]]

    def extra_repr(self) -> str:
        return str(self.geometry)
