"""`ChannelADMM` behind the interface of Sionna's channel estimators."""

import math
from functools import partial
from typing import Any

import torch
from sionna.phy.ofdm import BaseChannelEstimator
from torch import Tensor

from ..channel_admm.network import ChannelADMM
from ..model.channel import power
from ..model.checks import finite_number
from ..model.geometry import checked_earliest_delay
from .convert import polarisations, to_geometry
from .doppler import Spectra, unseen_drift
from .lattice import Lattice
from .slot import alike, combs_of
from .streams import Group, Streams

# Of the pilots' power. It stands for a `no` of 0.
_LEAST_NOISE = 1e-10


class PathChannelEstimator(BaseChannelEstimator):
    """Takes the place of `LSChannelEstimator` or `PUSCHLSChannelEstimator`, with no statistics.

    Args:
        resource_grid: with combs of pilots, which streams may share under cover codes as in 5G.
        array: the receivers' `PanelArray` or `AntennaArray`, with 2 places or more.
        carrier: in Hz.
        earliest_delay: seconds. Delays are sought from there over one range, which is 1 over the
            spacing of a stream's despread pilots. `None` starts where each slot's channel is
            quietest, between 0 and about a third of the range before it.
        speed: the transmitters', in m/s, if it is known. `None` takes the motion from each slot.

    It is called with `y` [batch, rx, rx_ant, symbols, fft] and the noise variance `no`, which may
    differ between batch entries and receivers. It returns `h_hat` and `err_var`, both
    [batch, rx, rx_ant, tx, streams, symbols, effective subcarriers].

    A transmitter's streams and both polarisations share their delays and directions, with gains
    of their own, so the precoding must be the same on all subcarriers. The gains follow the Doppler
    spectrum that the pilots show, and `err_var` adds the drift that only the data symbols show.
    """

    def __init__(
        self,
        resource_grid: Any,
        array: Any,
        carrier: float,
        *,
        earliest_delay: float | None = None,
        speed: float | None = None,
        precision: Any = None,
        device: str | None = None,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        spacing = resource_grid.subcarrier_spacing
        bins = resource_grid.effective_subcarrier_ind - resource_grid.dc_ind
        self._bins = torch.as_tensor(bins, device=self.device)
        self._antennas = polarisations(array).to(self.device)
        self._shape = [
            self._antennas.numel(),
            resource_grid.num_ofdm_symbols,
            resource_grid.fft_size,
        ]
        geometry = to_geometry(array, None, spacing * bins, carrier)
        if earliest_delay is not None:
            earliest_delay = checked_earliest_delay(geometry, earliest_delay)
        self._lattice_of = partial(
            Lattice.of, array=geometry, spacing=spacing, earliest_delay=earliest_delay
        )
        shift = None
        if speed is not None:
            if finite_number("speed", speed) < 0:
                raise ValueError(f"speed must be at least 0 m/s, got {speed}")
            seconds = resource_grid.ofdm_symbol_duration
            # The Jakes spectrum that is as wide as that of motion in any direction in space.
            shift = 2 * math.pi * float(speed / geometry.speed * carrier * seconds) * (2 / 3) ** 0.5
        self._spectra = Spectra.of(resource_grid.num_ofdm_symbols, shift, self.device)
        # Pilots that cannot be served are refused now, and not at the first slot.
        lattices = [self._lattice_of(comb, self._bins) for comb in combs_of(self._pilot_pattern)]
        network = ChannelADMM.pretrained(lattices[0].geometry, earliest_delay=0.0)
        self._network = network.requires_grad_(False).to(self.device)

    @torch.compiler.disable
    def call(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
        if y.ndim != 5 or list(y.shape[2:]) != self._shape:
            expected = ", ".join(map(str, self._shape))
            raise ValueError(
                f"y must have shape [batch, rx, {expected}] for this array and resource grid, "
                f"got {list(y.shape)}"
            )
        variance = _one_variance_per_receiver(no, y).flatten().double()
        received = self._remove_nulled_scs(y)[:, :, self._antennas].flatten(0, 1)
        h_hat, err_var = self._estimated(received, variance)
        order, layout = self._antennas.flatten().argsort(), self._pilot_pattern.mask.shape[:2]
        h_hat = h_hat.flatten(1, 2)[:, order].unflatten(2, layout).unflatten(0, y.shape[:2])
        err_var = err_var.to(y.real.dtype).unflatten(1, layout).unflatten(0, y.shape[:2])
        return h_hat, err_var[:, :, None].expand(h_hat.shape).contiguous()

    def _estimated(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """From `y` (B, polarisations, n, symbols, P) and `no` (B,).

        The channels are (B, polarisations, n, streams, symbols, P), and their error variances
        (B, streams, symbols, P).
        """
        # The pilots are read anew, since users may set or train them.
        combs = combs_of(self._pilot_pattern)
        level = power(combs[0].of(y.detach())).flatten(1).mean(1).double()
        no = no.maximum(_LEAST_NOISE * level).clamp(min=torch.finfo(y.dtype).tiny)
        groups = [
            Group.of(streams, self._lattice_of(combs[streams[0]], self._bins), combs, self._bins)
            for streams in alike(combs, self._bins, self._pilot_pattern.mask.shape[1])
        ]
        streams = Streams(combs, groups, self._network, self._spectra)
        h_hat, err_var, scatters = streams.estimated(y, no)
        return h_hat, err_var + self._drift(y, h_hat, err_var, scatters)

    @torch.no_grad()
    def _drift(self, y: Tensor, h_hat: Tensor, err_var: Tensor, scatters: Tensor) -> Tensor:
        """The variance (B, streams, symbols, 1) of a drift that the pilots do not show."""
        pilots = self._pilot_pattern.mask.flatten(0, 1).any(0).any(1).bool()
        both = torch.kron(torch.eye(y.shape[1]).to(scatters)[None, None], scatters)
        share = unseen_drift(y.flatten(1, 2), h_hat.flatten(1, 2), err_var.mean(3).mT, both, pilots)
        return (scatters[..., 0, 0].real[..., None] * share[:, None])[..., None]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Accept those of the first release, which hold unused solvers and no network."""
        solvers = [key for key in state if key.startswith(f"{prefix}_search.")]
        for key in solvers:
            del state[key]
        if not any(key.startswith(f"{prefix}_network.") for key in state):
            state.update(self._network.state_dict(prefix=f"{prefix}_network."))
        super()._load_from_state_dict(state, prefix, *args)


def _one_variance_per_receiver(no: Any, y: Tensor) -> Tensor:
    """Sionna's `no`, which has the first 0 to 3 axes of `y`, as (batch, rx)."""
    no = torch.as_tensor(no, dtype=y.real.dtype, device=y.device)
    if no.ndim > 3 or any(n not in (1, full) for n, full in zip(no.shape, y.shape, strict=False)):
        raise ValueError(f"no must have the first 0 to 3 axes of y, got shape {list(no.shape)}")
    if not ((no >= 0) & no.isfinite()).all():
        raise ValueError("no must be finite and at least 0")
    no = no.reshape(no.shape + (1,) * (3 - no.ndim)).expand(y.shape[:3])
    if (no != no[..., :1]).any():
        raise ValueError("no must be the same at all antennas of a receiver")
    return no[..., 0]
