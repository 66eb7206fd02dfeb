"""How one array's elements depart from their nominal response.

    response[p] = exp(gains - 1j detuning[p] delays) * (coupling @ waves[p] at places + offsets)

Every parameter is in nepers or in radians of the phase that it causes, so that one learning rate
suits them all.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..model.antennas.array import Array
from ..solvers.relaxation.table import WithConstants, built_on_cpu

# The parameters of each part that can be learned.
PARTS = {
    "gains": ("levels", "phases"),
    "delays": ("lags",),
    "coupling": ("by_distance", "by_pair"),
    "positions": ("shifts",),
}
# An element couples to at most this many nearest ones, and an array has about this many pairs in
# all. More would model weaker coupling, at the cost of time and of more unknowns.
_MOST_NEIGHBOURS, _MOST_PAIRS = 15, 512
# Pairs share a coupling if their distances agree within this share of the least distance.
_SAME_DISTANCE = 1 / 8
# Phases count as nearly nominal above this `likeness`, which is that of errors of about 30 degrees.
NEARLY_NOMINAL = 0.85


class Elements(WithConstants):
    """The n elements of an `array`, at the frequencies `hertz` (P,).

    Attributes:
        levels, phases: (n,) each chain's gain in the middle of the band.
        lags: (n,) its delay, as the RMS phase across the band.
        by_distance, by_pair: (classes, 2) and (n, N, 2) the complex coupling that all pairs at one
            distance share, and what each pair adds to it.
        shifts: (n, rank) each element's offset along the array's axes, times the RMS wavenumber.
        neighbours, classes, distances: (n, N) the elements that each couples to, their place in
            `by_distance`, and how far away they are, over the least distance.
        detuning: (P,) each frequency's offset from the mean, over their RMS.
    """

    neighbours: Tensor
    classes: Tensor
    distances: Tensor
    detuning: Tensor

    @built_on_cpu
    def __init__(self, array: Array, hertz: np.ndarray) -> None:
        super().__init__()
        self.array, self.rms_bandwidth = array, float(hertz.std())
        self.wavenumber = 2 * math.pi * math.sqrt(np.mean(array.cycles**2))
        metres = np.linalg.norm(array.places[:, None] - array.places, axis=-1)
        count = min(array.n - 1, _MOST_NEIGHBOURS, max(2 * array.rank, _MOST_PAIRS // array.n))
        neighbours = metres.argsort(1, kind="stable")[:, 1 : 1 + count]
        distances = np.take_along_axis(metres, neighbours, 1)
        distances = distances / distances.min(initial=np.inf)
        kinds, classes = np.unique(np.round(distances / _SAME_DISTANCE), return_inverse=True)
        tables = {
            "neighbours": neighbours,
            "classes": classes.reshape(neighbours.shape),
            "distances": distances,
            "detuning": (hertz - hertz.mean()) / (self.rms_bandwidth or 1),
        }
        for name, values in tables.items():
            self.register_constant(name, torch.from_numpy(values.copy()))
        self.levels, self.phases, self.lags = (_zeros(array.n) for _ in range(3))
        self.by_distance, self.by_pair = _zeros(len(kinds), 2), _zeros(array.n, count, 2)
        self.shifts = _zeros(array.n, array.rank)

    @property
    def gains(self) -> Tensor:
        """Each chain's complex gain (n,) in the middle of the band."""
        return torch.complex(
            (self.levels - self.levels.mean()).double(), self.phases.double()
        ).exp()

    @property
    def likeness(self) -> float:
        """The size of the chains' mean phasor: 1 if their phases are nominal."""
        return float(self.gains.detach().sgn().mean().abs())

    @property
    def delays(self) -> Tensor:
        """Each chain's delay (n,) in seconds."""
        return self.lags.double() / (2 * math.pi * (self.rms_bandwidth or 1))

    @property
    def coupling(self) -> Tensor:
        """The matrix (n, n), with ones on its diagonal."""
        pairs = torch.view_as_complex((self.by_distance[self.classes] + self.by_pair).double())
        return torch.eye(self.array.n).to(pairs).scatter(1, self.neighbours, pairs)

    @property
    def offsets(self) -> Tensor:
        """Each element's offset (n, 3) from its nominal position, in metres."""
        moves = self.moves
        return moves @ moves.new_tensor(self.array.axes)

    @property
    def moves(self) -> Tensor:
        """The offsets (n, rank) along the array's axes. They leave its centre where it is."""
        return (self.shifts - self.shifts.mean(0)).double() / self.wavenumber

    @property
    def chains(self) -> Tensor:
        """The gains (P, n) at each frequency."""
        return self.gains * (-1j * self.detuning.double()[:, None] * self.lags.double()).exp()

    @torch.no_grad()
    def turn(self, shift: Tensor) -> None:
        """Take up a `shift` (rank,) of every path's direction cosines, as far as the parts can."""
        cycles, lengths = shift.new_tensor(self.array.cycles), self._places @ shift
        ramp = 2 * math.pi * cycles.mean() * lengths
        pairs = self.coupling * (-1j * (ramp[:, None] - ramp)).exp()
        self.phases.add_(ramp)
        if self.lags.requires_grad:
            self.lags.sub_(2 * math.pi * (cycles * self.detuning).mean() * lengths)
        if self.by_pair.requires_grad:
            pairs = torch.view_as_real(pairs.gather(1, self.neighbours))
            classes = self.classes.flatten()
            sums = torch.zeros_like(self.by_distance).index_add(0, classes, pairs.flatten(0, 1))
            self.by_distance.copy_(sums / classes.bincount()[:, None])
            self.by_pair.copy_(pairs - self.by_distance[self.classes])
        self.unwrap()

    @torch.no_grad()
    def unwrap(self) -> None:
        """Give the gains a common phase of 0, which the paths' own gains take up."""
        turns = (1j * self.phases).exp()
        self.phases.copy_((turns * turns.sum().conj()).angle())
        self.phases.sub_(self.phases.mean())

    @property
    def _places(self) -> Tensor:
        moves = self.moves
        return moves.new_tensor(self.array.places) + moves


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))
