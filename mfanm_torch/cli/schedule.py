"""`mfanm schedule`."""

from argparse import Namespace

from ..files.outputs import PLOT_SUFFIXES, check_output
from ..fixed.tuning import Tuning
from ..model.geometry import Geometry
from ..solvers import checkpoint
from ..solvers.choice import named_network, network_file
from .display import figure, print_line, print_table


def run(options: Namespace) -> None:
    if options.plot is not None:
        check_output(options.plot, PLOT_SUFFIXES, options.network)
    # The parameters are the same on every geometry.
    schedule = named_network(Geometry.harmonic(2, 2, 1), options.network).schedule()
    rows = zip(*schedule.values(), strict=True)
    print_table(
        ["layer", *schedule],
        ([str(i + 1), *(figure(value, ".3f") for value in row)] for i, row in enumerate(rows)),
    )
    if checkpoint.read(path := network_file(options.network)).chain:
        for name, values in Tuning.load(path).schedule().items():
            print_line(f"The chain's {name}: {', '.join(f'{value:.3g}' for value in values)}")
    if options.plot is not None:
        from ..plots.schedule import plot_schedule

        plot_schedule(options.plot, schedule, options.network)
