"""Lightning training and sharded prediction, installed as `mfanm_torch.training`."""

from .data import GeometryConfig, SyntheticChannels
from .module import NetworkTraining

__all__ = ["GeometryConfig", "NetworkTraining", "SyntheticChannels"]
