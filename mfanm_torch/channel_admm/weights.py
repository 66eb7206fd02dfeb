"""Each atom's learned weight, from the power in and around its cell.

Rays come in clusters, so a cell is likelier to hold power if its neighbours do, or if its delay or
one of its directions does elsewhere. Three small networks weigh that evidence. The first sums up
the whole channel. The second looks at each point of the three planes that averaging over one axis
leaves. The third looks at one cell at a time, and gives its gate. Each passes its hidden units on
to the next layer, which makes them deep at little cost.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, linear

from ..batching import per_channel
from .dictionary import Tables
from .problem import CONTEXT_SIZE, Problem

# The hidden units. Twice as many are slower, and no more accurate.
SUMMARY_SIZE, CELL_UNITS, _PLANE_UNITS = 16, 6, 6
# A power is seen as `log(power / level + _FLOOR)`, so that cells far under the noise look alike.
_FLOOR = 0.3
# With these, an untrained gate is a smooth threshold at about the noise's level.
_FIRST_SLOPE, _FIRST_OFFSET = 0.75, -1.0
# The cells on each side that the wide mean along the delays takes in.
_WIDE = 3


@dataclass
class Memory:
    """The hidden units of the layer before, which a layer replaces with its own.

    Attributes:
        summary: (B, SUMMARY_SIZE).
        planes, cells: (B, units, points); `None` before the first layer.
        site: (CELL_UNITS + 1, cells) what a learned site adds to the hidden units and the output.
    """

    summary: Tensor
    planes: tuple[Tensor | None, ...] = (None, None, None)
    cells: Tensor | None = None
    site: Tensor | None = None

    @classmethod
    def empty(cls, like: Tensor) -> "Memory":
        return cls(like.new_zeros(like.shape[0], SUMMARY_SIZE))


class Affine(nn.Linear):
    """A linear layer that works in the precision of its input."""

    def forward(self, inputs: Tensor) -> Tensor:
        bias = None if self.bias is None else self.bias.to(inputs.dtype)
        return linear(inputs, self.weight.to(inputs.dtype), bias)

    def zeroed(self) -> "Affine":
        """Itself, with an output of 0 until it is trained."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        return self


class PointNetwork(nn.Module):
    """One hidden layer and one output, applied to each of N points alone."""

    def __init__(self, n_features: int, n_units: int, first: bool, output_scale: float) -> None:
        super().__init__()
        self.of_features = nn.Parameter(torch.randn(n_units, n_features) * 0.5 / n_features**0.5)
        self.output = nn.Parameter(torch.randn(1, n_units) * output_scale / n_units**0.5)
        if not first:
            self.of_earlier = nn.Parameter(torch.randn(n_units, n_units) * 0.5 / n_units**0.5)

    def forward(
        self, features: Tensor, bias: Tensor, earlier: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The output (B, N) and the hidden units (B, units, N), for `features` (B, n_features, N).

        `bias` broadcasts to the hidden units, and `earlier` are those of the layer before.
        """

        def for_each_channel(matrix: Tensor) -> Tensor:
            return matrix.to(features.dtype).expand(features.shape[0], -1, -1)

        hidden = torch.baddbmm(bias, for_each_channel(self.of_features), features)
        if earlier is not None:
            hidden = hidden.baddbmm_(for_each_channel(self.of_earlier), earlier)
        hidden = hidden.relu_()
        return torch.bmm(for_each_channel(self.output), hidden)[:, 0], hidden


class LearnedWeights(nn.Module):
    """The gate of one layer. `first` says that there is no layer before it."""

    def __init__(self, first: bool) -> None:
        super().__init__()
        self.summarise = Affine(CONTEXT_SIZE + SUMMARY_SIZE + 3, SUMMARY_SIZE)
        # The level that powers are measured against, and the biases of the gate and the units.
        self.sizes = [1, 1, CELL_UNITS, 3 * _PLANE_UNITS]
        self.steer = Affine(CONTEXT_SIZE + SUMMARY_SIZE, sum(self.sizes)).zeroed()
        nn.init.normal_(self.steer.bias[2:], std=0.3)
        self.on_planes = PointNetwork(5, _PLANE_UNITS, first, output_scale=0.5)
        self.on_cells = PointNetwork(3, CELL_UNITS, first, output_scale=0.05)

    def forward(
        self, power: Tensor, residual_power: Tensor, problem: Problem, memory: Memory
    ) -> Tensor:
        """The gate (B, D, G_rx, G_tx) of cells with this `power`. It updates the `memory`."""
        smooth = blurred(power, problem.tables)
        planes = _mean_over_last(smooth), smooth.mean(2), smooth.mean(1)
        over_delays = planes[0].mean(2)
        figures = torch.stack([residual_power, over_delays.mean(1), over_delays.amin(1)], 1)
        figures = (figures + 0.03).log() / 2
        memory.summary = self.summarise(
            torch.cat([problem.context, memory.summary, figures], 1)
        ).tanh()
        steering = self.steer(torch.cat([problem.context, memory.summary], 1))
        log_level, gate_bias, cell_bias, plane_biases = steering[..., None].split(self.sizes, 1)
        inverse_level, floor = (-2 * log_level.flatten() - 1).exp(), power.new_full((), _FLOOR)

        def feature(powers: Tensor) -> Tensor:
            return torch.addcmul(floor, powers, per_channel(inverse_level, powers)).log_()

        lines = map(feature, _lines(over_delays, planes[2], problem.tables))
        around = self._from_planes(list(map(feature, planes)), list(lines), plane_biases, memory)
        in_cell = feature(power)
        features = torch.stack([in_cell, feature(smooth), around], 1).flatten(2)
        gate_bias = gate_bias[:, 0] + _FIRST_OFFSET
        if memory.site is not None:
            cell_bias, gate_bias = cell_bias + memory.site[:-1], gate_bias + memory.site[-1]
        output, memory.cells = self.on_cells(features, cell_bias, memory.cells)
        logit = (output + gate_bias).add_(in_cell.flatten(1), alpha=_FIRST_SLOPE)
        return logit.sigmoid_().reshape(power.shape)

    def _from_planes(
        self, planes: list[Tensor], lines: list[Tensor], biases: Tensor, memory: Memory
    ) -> Tensor:
        """The sum (B, D, G_rx, G_tx) of what each cell's three planes say of it."""
        outputs, hidden = [], []
        each = zip(
            planes,
            ((0, 1), (0, 2), (1, 2)),
            biases.split(_PLANE_UNITS, 1),
            memory.planes,
            strict=True,
        )
        for plane, (rows, columns), bias, earlier in each:
            shape = (-1, -1, *plane.shape[1:])
            of_lines = (
                lines[rows][..., None].expand(shape),
                lines[columns][:, :, None].expand(shape),
            )
            features = torch.cat([plane[:, None], *of_lines], 1).flatten(2)
            output, units = self.on_planes(features, bias, earlier)
            outputs.append(output.reshape(plane.shape))
            hidden.append(units)
        memory.planes = tuple(hidden)
        return outputs[0][:, :, :, None] + outputs[1][:, :, None] + outputs[2][:, None]


def blurred(power: Tensor, tables: Tables) -> Tensor:
    """`power` (B, D, G_rx, G_tx), averaged with weights of about (1, 2, 1) along each axis."""
    rx, tx = tables.blurs
    if power.shape[1] > 1:
        around = _wrapped(power, 1)
        power, rx = (around[:, 2:] + around[:, :-2]).add_(power, alpha=2), rx / 4
    if power.shape[3] == 1:
        # Many products with one column are far slower than one with many rows.
        return (power[..., 0] @ rx.mT)[..., None]
    return rx @ (power @ tx.mT)


def _lines(over_delays: Tensor, over_directions: Tensor, tables: Tables) -> list[Tensor]:
    """The mean power along each of the three axes (B, 2, size): as it is, and widely blurred."""
    lines = over_delays, over_directions.mean(2), over_directions.mean(1)
    wide = [over_delays, lines[1] @ tables.wide_blurs[0].mT, lines[2] @ tables.wide_blurs[1].mT]
    if over_delays.shape[1] > 1:
        wide[0] = avg_pool1d(_wrapped(over_delays, _WIDE)[:, None], 2 * _WIDE + 1, 1)[:, 0]
    return [torch.stack(pair, 1) for pair in zip(lines, wide, strict=True)]


def _wrapped(values: Tensor, reach: int) -> Tensor:
    """`values` (B, D, ...), continued round the circle of delays by `reach` on each side."""
    return torch.cat([values[:, -reach:], values, values[:, :reach]], 1)


def _mean_over_last(values: Tensor) -> Tensor:
    # As a product, it is several times faster than `mean` over a short last axis.
    return values @ values.new_full(values.shape[-1:], 1 / values.shape[-1])
