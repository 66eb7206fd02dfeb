"""`Estimator` behind the interface of Sionna's channel estimators."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sionna.phy.ofdm import BaseChannelEstimator
from torch import Tensor, nn

from ..estimator import Estimator
from ..model.channel import power
from ..model.geometry import Geometry
from .convert import polarisations, to_geometry
from .slot import Comb, combs_of, doppler_error, time_basis

# Of the delay range. The first path is at 0, and its estimate must be free to fall before that.
_EARLY_SHARE = 0.1
# A false path costs the channel no more than a missed one, so `Estimator`'s default is too strict.
_FALSE_ALARM = 0.1


@dataclass(frozen=True, repr=False)
class _ShortRange(Geometry):
    """A geometry whose delays are sought over `span` seconds only, and do not wrap.

    A null at DC shifts half of a comb. Its aliases then differ, but by too little for noisy pilots
    to tell, and a path at one of them is wrong between the pilots.
    """

    span: float = 0.0

    @classmethod
    def of(cls, geometry: Geometry, span: float) -> "_ShortRange":
        return cls(**{own.name: getattr(geometry, own.name) for own in fields(geometry)}, span=span)

    @cached_property
    def delay_step(self) -> None:
        return None

    @cached_property
    def delay_range(self) -> float:
        return self.span


class PathChannelEstimator(BaseChannelEstimator):
    """Takes the place of `LSChannelEstimator`: it fits paths, and needs no statistics.

    Args:
        resource_grid: with pilots that no two streams share, as "kronecker" gives.
        array: the receivers' `PanelArray` or `AntennaArray`, with 2 places or more.
        carrier: in Hz.
        earliest_delay: seconds. Delays are sought from there over one range, which is 1 over the
            spacing of a stream's pilots. `None` starts a tenth of the range before 0.

    It is called with `y` [batch, rx, rx_ant, symbols, fft] and the noise variance `no`, which may
    differ between batch entries and receivers. It returns `h_hat` and `err_var`, both
    [batch, rx, rx_ant, tx, streams, symbols, effective subcarriers].

    Each stream is estimated alone, so its precoding must be the same on all subcarriers. Two
    polarisations share their paths, with gains of their own. In time the channel is a polynomial
    of degree up to 2; with one pilot symbol it is constant, and `err_var` knows of no Doppler.
    """

    def __init__(
        self,
        resource_grid: Any,
        array: Any,
        carrier: float,
        *,
        earliest_delay: float | None = None,
        precision: Any = None,
        device: str | None = None,
    ) -> None:
        super().__init__(resource_grid, precision=precision, device=device)
        spacing = resource_grid.subcarrier_spacing
        bins = resource_grid.effective_subcarrier_ind - resource_grid.dc_ind
        geometry = to_geometry(array, None, spacing * bins, carrier)
        self._antennas = polarisations(array).to(self.device)
        self._shape = [
            self._antennas.numel(),
            resource_grid.num_ofdm_symbols,
            resource_grid.fft_size,
        ]
        self._estimators = nn.ModuleList()
        for comb in combs_of(self._pilot_pattern):
            gaps = np.diff(bins[comb.subcarriers.tolist()])
            span = 1 / (spacing * gaps.min())
            own = _ShortRange.of(geometry, span) if (gaps % gaps.min()).any() else geometry
            earliest = -_EARLY_SHARE * span if earliest_delay is None else earliest_delay
            estimator = Estimator(
                own,
                delays=True,
                false_alarm=_FALSE_ALARM,
                earliest_delay=earliest,
                assume_ideal=True,
            )
            self._estimators.append(estimator.to(self.device))

    @torch.compiler.disable
    def call(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
        if y.ndim != 5 or list(y.shape[2:]) != self._shape:
            expected = ", ".join(map(str, self._shape))
            raise ValueError(
                f"y must have shape [batch, rx, {expected}] for this array and resource grid, "
                f"got {list(y.shape)}"
            )
        variance = _one_variance_per_receiver(no, y)
        y = self._remove_nulled_scs(y)[:, :, self._antennas]
        # The pilots are read anew, since users may set or train them.
        streams = [
            _estimate_stream(estimator, comb, y, variance)
            for estimator, comb in zip(self._estimators, combs_of(self._pilot_pattern), strict=True)
        ]
        order, layout = self._antennas.flatten().argsort(), self._pilot_pattern.mask.shape[:2]
        h_hat, err_var = (
            torch.stack(parts, 4).flatten(2, 3)[:, :, order].unflatten(3, layout)
            for parts in zip(*streams, strict=True)
        )
        return h_hat, err_var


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


def _estimate_stream(estimator: Any, comb: Comb, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """The channel and its error variance, like `y` (batch, rx, polarisations, n, symbols, P).

    Each polynomial's coefficient is a channel of its own. If nothing moves, only the first holds
    paths, and it has the pilots of all symbols behind it.
    """
    exact_basis = time_basis(comb.symbols, y.shape[-2])
    basis = exact_basis.to(y.real.dtype)
    least_squares = y[..., comb.symbols[:, None], comb.subcarriers] / comb.values.to(y.dtype)
    seen = torch.einsum("brwnsk,sd->brdwkn", least_squares, basis[comb.symbols].to(y.dtype))
    variance = (no / power(comb.values).mean())[..., None].to(basis.dtype)
    fitted, errors = _denoised(estimator, seen, comb.subcarriers, variance)

    h_hat = torch.einsum("brdwpn,td->brwntp", fitted, basis.to(y.dtype))
    err_var = torch.einsum("brdwpn,td->brwntp", errors, basis.square())
    first, last = (h_hat.detach()[..., comb.symbols[i], :].flatten(2) for i in (0, -1))
    level = (power(first) + power(last)).mean(-1) / 2
    correlation = 1 - power(first - last).mean(-1) / (2 * level).clamp(
        min=torch.finfo(level.dtype).tiny
    )
    missed = level[..., None] * doppler_error(exact_basis, comb.symbols, correlation)
    return h_hat, err_var + missed[:, :, None, None, :, None]


def _denoised(
    estimator: Estimator, seen: Tensor, subcarriers: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Channels (..., polarisations, P, n) and their error variances, from some `subcarriers`."""
    n_freq = estimator.geometry.n_freq
    mask = torch.isin(torch.arange(n_freq, device=seen.device), subcarriers)
    y = seen.new_zeros(*seen.shape[:-2], n_freq, seen.shape[-1]).index_copy(-2, subcarriers, seen)
    paths = estimator(
        y[..., None], noise_std=variance.sqrt(), snapshots=True, mask=mask[:, None, None]
    )
    fitted, errors = paths.channel[..., 0], paths.channel_variance[..., 0]
    # The paths' own errors leave out what was too weak to become a path. The residual holds it.
    residual = power(seen - fitted[..., subcarriers, :]) + errors[..., subcarriers, :]
    unfitted = (residual.mean((-3, -2, -1)) - variance).clamp(min=0)
    return fitted, errors + unfitted[..., None, None, None]
