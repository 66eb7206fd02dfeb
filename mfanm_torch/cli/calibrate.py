"""`mfanm calibrate`: learn an array from captures of many scenes, or measure it from one source."""

import math
from argparse import Namespace

from ..files.outputs import PLOT_SUFFIXES, check_output
from .loading import input_files


def run(options: Namespace) -> None:
    for path, suffixes in ((options.out, (".npz",)), (options.plot, PLOT_SUFFIXES)):
        if path is not None:
            check_output(path, suffixes, *options.files, *input_files(options))
    ranges = (options.rx_range, options.tx_range)
    if options.near_field is None and min(ranges) < math.inf:
        options.near_field = min(ranges)
    if options.doa is None and options.dod is None:
        from .learn_array import run
    else:
        from .one_source import run
    run(options)
