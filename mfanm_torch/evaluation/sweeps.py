"""`sweep`: the same comparison at each value of one setting."""

import inspect
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..files.outputs import PLOT_SUFFIXES, check_output
from ..model.checks import one_of
from ..model.geometry import Geometry
from ..model.simulation.metrics import FAILURE_ERROR
from ..model.simulation.simulate import simulate
from .report import HEADINGS, Report, as_text
from .scoring import Method, evaluate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {"snr_db": "SNR (dB)", "n_paths": "number of paths"}
# `simulate` draws one channel by default, and a curve through single channels is only noise.
_BATCH = 64


class Sweep(dict[Any, Report]):
    """The `Report` at each value of the `setting`. It prints as a table."""

    setting: str

    def curve(self, method: str, figure: str = "channel_db") -> list[float]:
        """One of a method's figures, at each value in turn."""
        return [report[method][figure] for report in self.values()]

    def rows(self) -> list[dict[str, Any]]:
        """The table's rows, as `pandas.DataFrame` or `csv.DictWriter` take them."""
        return [
            {self._axis: value} | row for value, report in self.items() for row in report.rows()
        ]

    def plot(
        self, path: str | os.PathLike[str] | None = None, *figures: str, title: str = ""
    ) -> "Figure":
        """Draw each method's curves, and write them to any `path` (.png, .svg or .pdf).

        The `figures` default to those of `channel_db`, `failures` and `over_bound` that apply.
        """
        from ..plots import save_figure
        from .charts import chart

        for name in figures:
            one_of("a figure", name, HEADINGS)
        if path is not None:
            check_output(os.fspath(path), PLOT_SUFFIXES)
        scores = [score for report in self.values() for score in report.values()]
        figures = figures or tuple(
            name
            for name in ("channel_db", "failures", "over_bound")
            if not all(math.isnan(score[name]) for score in scores)
        )
        headings = (HEADINGS[name][0] for name in figures)
        drawn = chart(title, self.rows(), self._axis, "method", *headings)
        if path is not None:
            save_figure(drawn, path)
        return drawn

    @property
    def _axis(self) -> str:
        return _AXES.get(self.setting, self.setting)

    def __repr__(self) -> str:
        return as_text(self.rows())


def sweep(
    methods: Mapping[str, Method],
    geometry: Geometry,
    setting: str,
    values: Iterable[Any],
    *,
    draw: Callable[..., Any] = simulate,
    failure_error: float = FAILURE_ERROR,
    **options: Any,
) -> Sweep:
    """`evaluate` the `methods` on `draw(geometry, **options)`, at each value of one more option.

    Args:
        setting: the name of an argument of `draw`, such as "snr_db", "n_paths" or "pair_gap".
        draw: gives channels as `evaluate` takes them. `simulate` gets `batch=64` unless the
            `options` say otherwise, and has one seed, so the values share their random draws.
    """
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not values or len(set(values)) < len(values):
        raise ValueError(f"values must list different values of {setting!r}, at least one")
    if setting in options:
        raise ValueError(f"{setting!r} is swept, so it cannot be an option too")
    options = ({"batch": _BATCH} if draw is simulate else {}) | options
    try:
        inspect.signature(draw).bind(geometry, **options | {setting: values[0]})
    except TypeError as error:
        raise ValueError(f"the function that draws the channels {error}") from None
    reports = Sweep()
    reports.setting = setting
    for value in values:
        channels = draw(geometry, **options | {setting: value})
        report = evaluate(methods, geometry, channels, failure_error=failure_error)
        # The methods' own results are each as large as the channels, so a sweep drops them.
        reports[value] = Report(
            {name: replace(score, results=()) for name, score in report.items()}
        )
    return reports
