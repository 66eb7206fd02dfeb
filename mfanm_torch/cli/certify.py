"""`mfanm certify`."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ..files.outputs import PLOT_SUFFIXES, check_output
from ..files.result_files import as_json
from ..files.results import as_records, number, tabulate
from .display import figure, print_line, print_table, progress
from .loading import input_files, usable_device, whole_channels
from .tables import print_channel

if TYPE_CHECKING:
    from ..certificates.certify import Certificate


def run(options: Namespace) -> None:
    if options.plot is not None:
        check_output(options.plot, PLOT_SUFFIXES, *input_files(options))
    source = whole_channels(options)
    geometry, y, chosen = source.geometry, source.data.y, source.chosen

    import torch

    from .. import Estimator, certify
    from ..solvers.choice import named_network
    from ..solvers.embedding import whole_embedding

    # Refuses other arrays before any path is looked for.
    whole_embedding(geometry, "certify")
    device = usable_device(options.device)
    # The atomic norm's paths have free gains, so those that share their angles are one. Its
    # antennas are matched and its noise is white.
    solver = named_network(geometry, options.checkpoint) if options.checkpoint else None
    estimator = Estimator(geometry, solver, delays=False, assume_ideal=True).to(device)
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
            doa_elevation=paths.doa_elevation[0],
            dod_elevation=paths.dod_elevation[0],
        )
        records.append(as_records(tabulate(paths))[0] | _summary(certificate))
        if options.plot is not None and index == chosen[0]:
            from ..plots.certificate import plot_certificate

            plot_certificate(options.plot, certificate, records[0]["paths"], options.file)
    if options.json:
        print(as_json(records))
        return
    print_line(source.describe())
    for index, record in zip(chosen, records, strict=True):
        print_channel(f"Channel {index}", record)
        _print_certificate(record)


def _summary(certificate: "Certificate") -> dict[str, Any]:
    return {
        "unique": certificate.unique,
        "explains_y": certificate.explains_y,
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
