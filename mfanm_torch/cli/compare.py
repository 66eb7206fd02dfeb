"""`mfanm compare`."""

from argparse import Namespace

from ..files.result_files import as_json
from .display import figure, print_line, print_table
from .loading import usable_device, whole_channels


def run(options: Namespace) -> None:
    source = whole_channels(options)
    geometry, y, chosen = source.geometry, source.data.y, source.chosen

    import torch

    from ..comparison import compare_solvers

    channel = torch.tensor(y[chosen[0]], device=usable_device(options.device))
    record = compare_solvers(
        geometry, channel, options.checkpoint, options.paths, options.noise_std
    )
    if options.json:
        print(as_json([record]))
        return
    solvers = record["solvers"]
    print_line(source.describe())
    print(
        f"\nChannel {chosen[0]}, noise std {record['noise_std']:.3g}. "
        f"Distances are relative, to the fitted channel of {record['optimum']}."
    )
    print_table(
        ["solver", "objective", "distance to optimum", "converged", "time (ms)"],
        (
            [
                name,
                figure(row["objective"], ".7g"),
                figure(row["distance"], ".1e"),
                "yes" if row["converged"] else "no",
                figure(row["seconds"], ".1f", 1e3),
            ]
            for name, row in solvers.items()
        ),
    )
    for note in record["notes"]:
        print_line(note)
    print("\nDOA, DOD in degrees, from each solver without refinement, and refined:")
    columns = {name: row["paths"] for name, row in solvers.items()} | {"refined": record["paths"]}
    print_table(
        ["path", *columns],
        (
            [str(i)]
            + [
                f"{figure(paths[i]['doa_deg'])}, {figure(paths[i]['dod_deg']):>6}"
                if i < len(paths)
                else "-"
                for paths in columns.values()
            ]
            for i in range(len(record["paths"]))
        ),
    )
