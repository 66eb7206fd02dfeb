"""A channel estimator for Sionna's receivers, and its arrays and channels in our conventions.

It needs the `sionna` extra. `import mfanm_torch` never loads it.
"""

from importlib.util import find_spec

if find_spec("sionna") is None:
    raise ImportError('mfanm_torch.sionna needs Sionna: in your clone, run pip install ".[sionna]"')

from .convert import to_channels, to_geometry
from .estimator import PathChannelEstimator

__all__ = ["PathChannelEstimator", "to_channels", "to_geometry"]
