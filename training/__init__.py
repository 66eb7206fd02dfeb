"""Lightning training and sharded prediction, installed as `mfanm_torch.training`."""

from .data import SyntheticChannels
from .from_file import FileChannels
from .geometry import GeometryConfig
from .module import NetworkTraining

__all__ = ["FileChannels", "GeometryConfig", "NetworkTraining", "SyntheticChannels"]
