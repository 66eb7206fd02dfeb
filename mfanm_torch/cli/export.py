"""`mfanm export`."""

from argparse import Namespace
from typing import Any

from ..files.outputs import check_output
from ..model.geometry import Geometry
from .channel import named_channel_network
from .display import print_line, stages
from .loading import ChannelInput, input_files


def run(options: Namespace) -> None:
    check_output(options.out, (".onnx", ".pt2"), *input_files(options))
    source = ChannelInput(options)

    import torch

    from ..exporting import is_onnx

    data = source.data
    # A file that finds paths can leave out an all-zero antenna only if it takes a mask.
    has_dead = data.pilots is None and not all(data.y.any((-3, other)).all() for other in (-2, -1))
    masked = options.masked or data.mask is not None or (has_dead and options.paths is not None)
    estimator = _estimator(options, source.geometry)
    with stages() as show:
        show("Exporting, which takes a minute or two")
        estimator.export(
            options.out,
            snapshots=data.y.shape[1] if data.snapshots else None,
            masked=masked,
            pilots=data.pilots,
            dtype=torch.complex128 if options.double else torch.complex64,
        )
    shape = ", ".join(map(str, data.y.shape[1:]))
    print_line(source.describe())
    if options.paths is None:
        print_line("The file rebuilds the channel. For one that finds paths, give --paths.")
    if is_onnx(options.out):
        inputs = '{"y": y, "mask": mask}' if masked else '{"y": y}'
        call = f'onnxruntime.InferenceSession("{options.out}").run(None, {inputs})'
        form = f"float32 and (batch, {shape}, 2), with the real and the imaginary part last"
    else:
        call = f'torch.export.load("{options.out}").module()(y{", mask" * masked})'
        form = f"{'complex128' if options.double else 'complex64'} and (batch, {shape})"
    print_line(f"Run it with {call}")
    print_line(
        f"y is {form}, in the axes and signs that load_measurement gives with these flags"
        + f", and mask is boolean and (batch, {shape})" * masked
    )


def _estimator(options: Namespace, geometry: Geometry) -> Any:
    """A `FixedEstimator` if paths are asked for, and else a `ChannelADMM`."""
    from ..fixed.estimator import FixedEstimator

    if options.paths is None:
        if options.at_most or options.steps is not None:
            raise ValueError("--at-most and --steps are for finding paths: give --paths too")
        return named_channel_network(geometry, options.checkpoint, options.earliest_delay)
    if options.earliest_delay is not None:
        raise ValueError("--earliest-delay is for the channel network: leave out --paths")
    steps = {} if options.steps is None else {"steps": options.steps}
    return FixedEstimator(
        geometry, options.paths, options.checkpoint, at_most=options.at_most, **steps
    )
