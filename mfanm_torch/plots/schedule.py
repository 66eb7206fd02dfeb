"""What a network's layers have learned."""

from pathlib import Path

from matplotlib.ticker import MaxNLocator

from . import new_figure, save_figure


def plot_schedule(path: str, schedule: dict[str, list[float]], source: str) -> None:
    figure = new_figure(f"Learned schedule of {Path(source).name}", 10)
    groups = (("rho",), ("tau",), ("alpha",), ("momentum", "inertia"), ("carry",), ("reflection",))
    for axes, group in zip(figure.subplots(2, 3, sharex=True).flat, groups, strict=True):
        for name in (name for name in schedule if name.startswith(group)):
            axes.plot(range(1, len(schedule[name]) + 1), schedule[name], "o-", label=name)
        axes.set_yscale("log" if group[0] in ("rho", "tau") else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    figure.supxlabel("Layer")
    save_figure(figure, path)
