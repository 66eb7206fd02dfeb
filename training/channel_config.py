"""`ChannelTraining`, with a network that a config describes."""

from typing import Literal

from mfanm_torch.channel_admm.network import ChannelADMM
from mfanm_torch.model.geometry import Geometry
from mfanm_torch.solvers.choice import network_file

from .channel_module import ChannelTraining


class ChannelNetworkTraining(ChannelTraining):
    """Trains a ChannelADMM.

    Args:
        geometry: The arrays and frequencies.
        weights: The atoms' weights. Setting this key is what selects a ChannelADMM.
        layers: The number of ADMM steps.
        start_from: The name or file of a network to go on training, which sets the layers.
        learning_rate: Adam's highest rate. Null takes a lower one with start_from.
        decay_steps: The steps after which the rate has fallen; null for the whole run.
        learn_site: Add a table of the site, which ties the network to its geometry. Null does so
            with start_from and learned weights.
    """

    def __init__(
        self,
        geometry: Geometry,
        weights: Literal["learned", "equal"] = "learned",
        layers: int = 8,
        start_from: str | None = None,
        learning_rate: float | None = None,
        decay_steps: int | None = None,
        learn_site: bool | None = None,
    ) -> None:
        if start_from is None:
            network = ChannelADMM(geometry, layers, weights=weights)
        else:
            network = ChannelADMM.load(network_file(start_from), geometry)
        if network.weights != weights:
            raise ValueError(f"start_from has {network.weights} weights, expected {weights}")
        super().__init__(
            network, learning_rate=learning_rate, decay_steps=decay_steps, learn_site=learn_site
        )
