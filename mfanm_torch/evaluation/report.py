"""What `evaluate` returns: each method's figures, which print as a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..model.simulation.metrics import mean_in_db, over_bound

# Each figure's heading in tables and plots, and the factor that gives it that unit.
HEADINGS = {
    "channel_db": ("channel (dB)", 1),
    "failures": ("failures (%)", 100),
    "over_bound": ("RMS / bound", 1),
    "paths": ("paths", 1),
    "ms": ("ms per channel", 1),
}


@dataclass(frozen=True, eq=False, repr=False)
class Score(Mapping[str, float]):
    """One method's figures, as attributes or by key. They are NaN where they do not apply.

    Attributes:
        channel_errors: (B,) each channel's squared error over its energy.
        angle_errors: (B,) the RMS error of the matched paths' sines, or direction cosines. A true
            path with no estimate counts as an error of 2.
        bounds: (B,) the Cramer-Rao bound on that error.
        counts: (B,) the number of paths that the method reported.
        seconds, results: the time of each call, and what it returned.
        given: which of `n_paths` and `noise_std` the method took from the truth.
    """

    channel_errors: Tensor
    angle_errors: Tensor
    bounds: Tensor
    counts: Tensor
    seconds: tuple[float, ...]
    results: tuple[Any, ...]
    given: tuple[str, ...]
    failure_error: float

    @property
    def channel_db(self) -> float:
        """The mean of the `channel_errors`, in dB."""
        return float(mean_in_db(self.channel_errors))

    @property
    def failed(self) -> Tensor:
        """Whether (B,) each channel's angle error is above `failure_error`."""
        return self.angle_errors > self.failure_error

    @property
    def failures(self) -> float:
        """The share of the channels that failed, from 0 to 1."""
        return math.nan if self.angle_errors.isnan().any() else float(self.failed.double().mean())

    @property
    def over_bound(self) -> float:
        """The RMS angle error over the Cramer-Rao bound, in the channels that did not fail."""
        return float(over_bound(self.angle_errors, self.bounds, self.failure_error))

    @property
    def paths(self) -> float:
        """The mean number of paths reported. Spare paths show in no other figure."""
        return float(self.counts.mean())

    @property
    def ms(self) -> float:
        """Milliseconds of wall-clock time per channel."""
        return 1e3 * sum(self.seconds) / len(self.counts)

    def columns(self) -> dict[str, float]:
        """The figures under their headings, in the headings' units."""
        return {heading: factor * self[name] for name, (heading, factor) in HEADINGS.items()}

    def __getitem__(self, name: str) -> float:
        if name not in HEADINGS:
            raise KeyError(f"{name!r} is none of {', '.join(HEADINGS)}")
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(HEADINGS)

    def __len__(self) -> int:
        return len(HEADINGS)

    def __repr__(self) -> str:
        return f"Score({', '.join(f'{name}={value:.4g}' for name, value in self.items())})"


class Report(dict[str, Score]):
    """Each method's `Score` by name. It prints as a table."""

    def rows(self) -> list[dict[str, Any]]:
        """The table's rows, as `pandas.DataFrame` or `csv.DictWriter` take them."""
        return [
            {"method": name} | score.columns() | {"given": ", ".join(score.given) or None}
            for name, score in self.items()
        ]

    def __repr__(self) -> str:
        return as_text(self.rows())


def printable(text: object) -> str:
    """`text` with escapes in place of the characters that would act on a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def cell(value: Any, error: float = math.nan) -> str:
    """A table's entry: about three digits with any standard `error`, or a dash for nothing."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return printable(value)
    style = f".{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f"
    style = ".1e" if 0 < abs(value) < 0.01 else style
    return f"{value:{style}}" + (f" ± {error:{style}}" if error > 1e-6 * abs(value) else "")


def as_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """Aligned columns, with words on the left and numbers on the right. Empty ones are left out."""
    columns = []
    for heading in rows[0] if rows else ():
        values = [row[heading] for row in rows]
        is_text = any(isinstance(value, str) for value in values)
        cells = [printable(heading), *map(cell, values)]
        if is_text or set(cells[1:]) != {"-"}:
            width = max(map(len, cells))
            columns.append([text.ljust(width) if is_text else text.rjust(width) for text in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
