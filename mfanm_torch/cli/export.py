"""`mfanm export`."""

from argparse import Namespace

from ..files.outputs import check_output
from .display import print_line
from .loading import ChannelInput, input_files


def run(options: Namespace) -> None:
    check_output(options.out, (".onnx", ".pt2"), *input_files(options))
    source = ChannelInput(options)

    import torch

    from ..fixed.estimator import FixedEstimator
    from ..fixed.export import is_onnx

    data = source.data
    masked = options.masked or data.mask is not None
    fixed = FixedEstimator(
        source.geometry, options.paths, options.checkpoint, options.steps, at_most=options.at_most
    )
    fixed.export(
        options.out,
        snapshots=data.y.shape[1] if data.snapshots else None,
        masked=masked,
        pilots=data.pilots,
        dtype=torch.complex128 if options.double else torch.complex64,
    )
    shape = ", ".join(map(str, data.y.shape[1:]))
    print_line(source.describe())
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
