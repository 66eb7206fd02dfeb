"""`mfanm schedule`."""

from argparse import Namespace

from ..channel_admm.network import schedule_of
from ..files.outputs import PLOT_SUFFIXES, check_output
from ..fixed.tuning import Tuning
from ..solvers import checkpoint
from ..solvers.choice import network_file
from ..solvers.unrolled import stored_schedule
from .display import figure, print_line, print_table


def run(options: Namespace) -> None:
    if options.plot is not None:
        check_output(options.plot, PLOT_SUFFIXES, options.network)
    path = network_file(options.network)
    if checkpoint.holds_channel_network(path):
        settings, tensors = checkpoint.read_channel_network(path)
        schedule, stored = schedule_of(tensors, settings["layers"]), None
    else:
        schedule, stored = stored_schedule(path), checkpoint.read(path)
    rows = zip(*schedule.values(), strict=True)
    print_table(
        ["layer", *schedule],
        ([str(i + 1), *(figure(value, ".3f") for value in row)] for i, row in enumerate(rows)),
    )
    if stored and stored.layer:
        print_line(
            f"These layers are of the class {stored.layer!r}, which may choose penalties other "
            "than the stored rho. In Python, network.schedule(y) gives those that it chooses for y."
        )
    if stored and stored.chain:
        for name, values in Tuning.load(path).schedule().items():
            print_line(f"The chain's {name}: {', '.join(f'{value:.3g}' for value in values)}")
    if options.plot is not None:
        from ..plots.schedule import plot_schedule

        plot_schedule(options.plot, schedule, options.network)
