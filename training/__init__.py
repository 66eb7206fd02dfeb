"""Lightning training and sharded prediction, installed as `mfanm_torch.training`."""

from .channel_file import ChannelFile
from .channel_module import ChannelTraining
from .clustered import ClusteredChannels
from .data import SyntheticChannels
from .from_file import FileChannels
from .geometry import GeometryConfig
from .module import NetworkTraining

__all__ = [
    "ChannelFile",
    "ChannelTraining",
    "ClusteredChannels",
    "FileChannels",
    "GeometryConfig",
    "NetworkTraining",
    "SyntheticChannels",
]
