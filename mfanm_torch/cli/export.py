"""`mfanm export`."""

from argparse import Namespace

from ..files.outputs import check_output
from .display import print_line
from .loading import ChannelInput, input_files


def run(options: Namespace) -> None:
    check_output(options.out, (".pt2",), *input_files(options))
    source = ChannelInput(options)

    import torch

    from ..fixed.estimator import FixedEstimator

    data = source.data
    masked = options.masked or data.mask is not None
    fixed = FixedEstimator(source.geometry, options.paths, options.checkpoint, options.steps)
    fixed.export(
        options.out,
        snapshots=data.y.shape[1] if data.snapshots else None,
        masked=masked,
        pilots=data.pilots,
        dtype=torch.complex128 if options.double else torch.complex64,
    )
    shape = ", ".join(map(str, data.y.shape[1:]))
    print_line(source.describe())
    print_line(f'Run it with torch.export.load("{options.out}").module()(y{", mask" * masked})')
    print_line(
        f"y is {'complex128' if options.double else 'complex64'} and (batch, {shape}), in the "
        "axes and signs that load_measurement gives with these flags"
        + ", and mask is boolean and of the same shape"
        * masked
    )
