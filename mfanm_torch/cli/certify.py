"""`mfanm certify`."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ..files.outputs import PLOT_SUFFIXES, check_output
from ..files.results import as_json, as_records, number, tabulate
from .display import figure, print_line, print_table, progress
from .estimate import print_channel
from .loading import describe, read_channels, usable_device

if TYPE_CHECKING:
    from ..certificates.certify import Certificate


def run(options: Namespace) -> None:
    if options.plot is not None:
        check_output(options.plot, PLOT_SUFFIXES, options.file, options.checkpoint)
    geometry, y, chosen = read_channels(options)

    import torch

    from .. import Estimator, certify
    from ..solvers.choice import named_network

    device = usable_device(options.device)
    # The atomic norm's paths have free gains, so those that share their angles are one.
    solver = named_network(geometry, options.checkpoint) if options.checkpoint else None
    estimator = Estimator(geometry, solver, delays=False).to(device)
    records = []
    for index in progress(chosen, "Certifying"):
        channel = torch.tensor(y[index : index + 1], device=device)
        paths = estimator(channel, options.paths, options.noise_std)
        certificate = certify(
            geometry,
            paths.doa[0],
            paths.dod[0],
            paths.gains[0],
            options.method,
            y=channel[0],
            noise_std=paths.noise_std[0],
        )
        records.append(as_records(tabulate(paths, channel))[0] | _summary(certificate))
        if options.plot is not None and index == chosen[0]:
            from ..plots import plot_certificate

            plot_certificate(options.plot, certificate, records[0]["paths"], options.file)
    if options.json:
        print(as_json(records))
        return
    print_line(describe(options, geometry, len(y)))
    for index, record in zip(chosen, records, strict=True):
        print_channel(index, record)
        _print_certificate(record)


def _summary(certificate: "Certificate") -> dict[str, Any]:
    return {
        "unique": certificate.unique,
        "reason": certificate.reason,
        "method": certificate.method,
        "peak": number(certificate.peak),
        "gap": number(certificate.gap),
        "angle_gap": number(certificate.angle_gap),
        "conditions": [
            vars(condition)
            | {"value": number(condition.value), "required": number(condition.required)}
            for condition in certificate.conditions
        ],
    }


def _print_certificate(record: dict[str, Any]) -> None:
    print(f"\nThese paths are {record['reason']}.")
    print(f"Dual: {record['method']}. Highest other peak: {figure(record['peak'], '.4f')}")
    if record["gap"] is not None:
        print(
            f"Duality gap, relative: {record['angle_gap']:.2g} for these angles with their best "
            f"gains, {record['gap']:.2g} with the least-squares gains"
        )
    if record["conditions"]:
        print("\nTheorem II's sufficient conditions, which the verdict does not rely on:")
        print_table(
            ["condition", "value", "required", "met"],
            (
                [
                    row["name"],
                    figure(row["value"], ".4g"),
                    f"{row['relation']} {figure(row['required'], '.4g')}",
                    "yes" if row["met"] else "no",
                ]
                for row in record["conditions"]
            ),
        )
