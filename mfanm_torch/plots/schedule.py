"""What a network's layers have learned."""

from pathlib import Path

from matplotlib.ticker import MaxNLocator

from . import new_figure, save_figure

# The step's parameters in each panel. One more panel holds whatever a subclass has added.
_PANELS = (("rho",), ("tau",), ("alpha",), ("momentum", "inertia"), ("carry",), ("reflection",))


def plot_schedule(path: str, schedule: dict[str, list[float]], source: str) -> None:
    panels = [[name for name in schedule if name.split(" ")[0] in group] for group in _PANELS]
    if added := [name for name in schedule if not any(name in panel for panel in panels)]:
        panels.append(added)
    panels = [names for names in panels if names]
    columns = max(2, -(-len(panels) // 2))
    figure = new_figure(f"Learned schedule of {Path(source).name}", 10 * columns / 3)
    for index, names in enumerate(panels):
        axes = figure.add_subplot(2, columns, index + 1)
        lines = [
            axes.plot(range(1, len(schedule[name]) + 1), schedule[name], "o-")[0] for name in names
        ]
        # The penalties and the factor on `tau` are learned as logarithms.
        axes.set_yscale("log" if names[0].split(" ")[0] in ("rho", "tau") else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        for text in axes.legend(lines, names, fontsize="small").get_texts():
            text.set_parse_math(False)
        axes.grid(alpha=0.3)
    figure.supxlabel("Layer")
    save_figure(figure, path)
