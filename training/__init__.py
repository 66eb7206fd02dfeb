"""Lightning training and sharded prediction, installed as `mfanm_torch.training`."""

from .data import SyntheticChannels
from .geometry import GeometryConfig
from .module import NetworkTraining

__all__ = ["GeometryConfig", "NetworkTraining", "SyntheticChannels"]
