"""One step of the conditions toward their optimum, given a fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose, per_channel
from ...model.channel import power
from ..fit.evidence import Fit
from ..search.candidates import whitened_atoms
from ..slots import centred
from ..view.view import View
from .conditions import GAIN_SPREAD, Conditions, Margins, margins, measured, spread

# A noise level leans on the trend of all by this many degrees of freedom, plus this share of its
# own. Otherwise a frequency or an antenna that the paths happen to fit would take over.
_LEAN, _LEAN_SHARE = 2.0, 0.25
_GAIN_STEPS = (-0.7, 2.0)
_QUIETEST = 1e-12


@dataclass(frozen=True)
class Residuals:
    """What a fit makes and leaves of the entries (B, S, P, K, J), and how far it follows each.

    `basis` (B, 1 or S, P, L, K, J) are the whitened atoms, and `leverage` is summed over snapshots.
    """

    fitted: Tensor
    left: Tensor
    basis: Tensor
    leverage: Tensor

    @classmethod
    def of(cls, view: View, fit: Fit) -> "Residuals":
        fitted, basis = view.fitted(fit.params, fit.gains), whitened_atoms(view, fit)
        leverage = power(basis).sum(3)
        return cls(fitted, view.y - fitted, basis, leverage * per_channel(view.looks, leverage))

    def noise(self, view: View) -> tuple[Margins, Margins]:
        """The residual's energy and its degrees of freedom, by frequency and by antenna."""
        return margins(power(self.left)), margins((measured(view) - self.leverage).clamp(min=0))


def amplitudes_of(ideal: View) -> Margins:
    """The logarithm of the data's RMS at each frequency and at each antenna, with means of 0."""
    own = zip(margins(power(ideal.y)), margins(measured(ideal)), strict=True)
    frequency, rx, tx = (
        centred((total / count.clamp(min=1) + _QUIETEST).log() / 2, count) for total, count in own
    )
    return frequency, rx, tx


def level_span(view: View) -> Tensor:
    """The nepers (B,) from the weakest to the strongest antenna of a side."""
    _, rx, tx = amplitudes_of(view)
    return torch.maximum(*(own.amax(1) - own.amin(1) for own in (rx, tx)))


def updated(ideal: View, conditions: Conditions, view: View, fit: Fit) -> Conditions:
    """Better conditions for the `fit` of `view`, which is `ideal` under the present ones."""
    residuals, amplitudes = Residuals.of(view, fit), amplitudes_of(ideal)
    counts = margins(measured(ideal))
    flags = (conditions.levelled, conditions.unequal, conditions.unequal)
    each = zip(conditions.scale, *residuals.noise(view), amplitudes, counts, flags, strict=True)
    frequency, rx, tx = (_noise_scale(fit.variance, *own) * flag[:, None] for *own, flag in each)
    loudness = amplitudes[0] * conditions.levelled[:, None] * (not ideal.space.delayed)
    gains = conditions.response[1:]
    if conditions.unequal.any():
        steps = gain_steps(view, fit, residuals, gains)[0]
        moved = (
            centred(own + step.clamp(*_GAIN_STEPS).log1p(), count)
            for own, step, count in zip(gains, steps, counts[1:], strict=True)
        )
        gains = choose(conditions.unequal, (next(moved), next(moved)), gains)
    offsets = conditions.offsets
    if conditions.timed.any():
        offsets = _timing(view, residuals, offsets) * conditions.timed[:, None]
    return replace(
        conditions, response=(loudness, *gains), scale=(frequency, rx, tx), offsets=offsets
    )


def _noise_scale(
    variance: Tensor, scale: Tensor, left: Tensor, spare: Tensor, amplitude: Tensor, count: Tensor
) -> Tensor:
    """One axis's new noise scales (B, n), drawn toward a power of the data's own amplitudes."""
    live = (count > 0).double()
    own = scale + ((left / variance[:, None] + 0.1) / (spare + 0.1)).log() / 2
    run = centred(amplitude, live)
    exponent = ((run * own).sum(1) / (run.square().sum(1) + 1e-6)).clamp(0, 1)[:, None]
    miss = centred(own - exponent * run, live)
    lean = _LEAN + _LEAN_SHARE * spare
    drawn = ((spare * (2 * miss).exp() + lean) / (spare + lean)).log() / 2
    return centred(exponent * run + drawn, count)


def gain_steps(
    view: View, fit: Fit, residuals: Residuals, gains: tuple[Tensor, Tensor]
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """A Newton step of the antennas' `gains`, as shares of them, with the paths' gains refitted.

    Also gives the energy (B,), in noise variances, by which it would change the fitted channel.
    """
    fitted, variance = residuals.fitted, fit.variance[:, None]
    pulls = margins((fitted.conj() * residuals.left).real)[1:]
    leverage = torch.cat(margins(residuals.leverage)[1:], 1)
    prior = 1 / (2 * GAIN_SPREAD**2)
    descent = torch.cat(pulls, 1) / variance - leverage - prior * torch.cat(gains, 1)

    # What the paths' gains would take up of a change at each antenna.
    by_look = fitted.detach().unflatten(1, (residuals.basis.shape[1], -1))
    basis, pooled = residuals.basis.detach().conj(), "" if view.space.delayed else "p"
    taken = [torch.einsum(f"bmplkj,bmspkj->b{side}ms{pooled}l", basis, by_look) for side in "kj"]
    taken_up = torch.view_as_real(torch.cat(taken, 1)).flatten(2)
    both = power(fitted.detach()).sum((1, 2))
    rx, tx = both.sum(2).diag_embed(), both.sum(1).diag_embed()
    plain = torch.cat([torch.cat([rx, both], 2), torch.cat([both.mT, tx], 2)], 1)
    plain, taken_up = (
        plain / variance[..., None].detach(),
        taken_up / variance[..., None].detach().sqrt(),
    )
    diagonal = leverage.detach() + prior + 1e-12 * plain.diagonal(dim1=1, dim2=2)
    hessian = plain - taken_up @ taken_up.mT + diagonal.diag_embed()
    step = torch.cholesky_solve(descent[..., None], torch.linalg.cholesky_ex(hessian).L)[..., 0]
    rx, tx = step.nan_to_num(0, 0, 0).split(list(both.shape[1:]), 1)
    # A common gain is the paths' own business.
    rx, tx = centred(rx, both.sum(2)), centred(tx, both.sum(1))
    change = spread((torch.zeros_like(fitted.real[:, 0, :, 0, 0]), rx, tx))[:, 0, 0]
    return (rx, tx), (change.square() * both).sum((1, 2)) / fit.variance


def _timing(view: View, residuals: Residuals, offsets: Tensor) -> Tensor:
    """The offsets (B, S) after a Gauss-Newton step."""
    squares = power(residuals.fitted).sum((3, 4))
    rates = centred(
        view.space.delay_rates.expand(squares.shape).flatten(0, 1), squares.flatten(0, 1)
    )
    rates = rates.view(squares.shape)
    pull = (rates * (residuals.fitted.conj() * residuals.left).imag.sum((3, 4))).sum(2)
    step = (pull / (rates.square() * squares).sum(2).clamp(min=1e-100)).clamp(-0.5, 0.5)
    return centred(offsets + step, (view.y != 0).flatten(2).any(2).double())
