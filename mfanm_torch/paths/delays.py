"""From free-gain paths to delayed ones, and the choice between the two models."""

import torch
from scipy.special import gammainccinv
from torch import Tensor

from ..model.channel import phasor, power
from .detection import FALSE_ALARM, noise_peak, noise_variance
from .fit import Data, Fit, locally_best, residual_variance
from .scan import delay_spectrum
from .search import compacted

_MOST_SPLITS = 6
_OVERSAMPLING = 8
# Weaker echoes of a path may be what an inexact first delay left; the search finds the real ones.
_LEAST_ECHO = 0.05
# Fading gains reach about 0.7 with one delay for every four frequencies.
_LEAST_EXPLAINED = 0.85


def split_by_delay(free: Data, delayed: Data, fit: Fit, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Find the delays in each free-gain path's gains, by matching pursuit.

    Returns up to `most` starting points (B, L, 3), their count (B,), and whether (B,) the delays explain
    enough of the gains for the delayed model to be worth fitting.
    """
    model = delayed.model
    n_live = free.n_gains[:, None]
    variance = noise_variance(free, fit.rss, fit.count)[:, None]
    # Neighbouring paths leak into each other's gains; `worth` is the energy that is a path's own.
    weight = fit.worth / power(fit.gains).sum(-1).clamp(min=1e-300)
    gains, found, energies = fit.gains, [], []
    for _ in range(max(1, min(_MOST_SPLITS, model.geometry.n_freq // 4))):
        spectrum, delays = delay_spectrum(model, gains, _OVERSAMPLING)
        delay = delays[power(spectrum).argmax(-1)][..., None]
        atom = phasor(model.slopes[2].flatten() * delay) * free.live[:, None]
        amplitude = (atom.conj() * gains).sum(-1) / n_live
        gains = gains - amplitude[..., None] * atom
        found.append(torch.cat([fit.params, delay], -1))
        energies.append(power(amplitude) * n_live * weight)
    params, echoes = torch.stack(found, 2).flatten(1, 2), torch.stack(energies, 2)

    above_noise = (fit.worth - n_live * variance) * fit.used
    plausible = echoes.sum((1, 2)) >= _LEAST_EXPLAINED * above_noise.sum(1)

    used = echoes > _LEAST_ECHO * echoes[..., :1]
    used &= echoes > (noise_peak(delayed)[:, None] * variance)[..., None]
    used, echoes = (used & fit.used[..., None]).flatten(1), echoes.flatten(1)
    # Neighbouring paths see the same echo.
    used &= locally_best(model, params, echoes * used, 0.6)
    used &= (echoes * used).argsort(dim=1, descending=True).argsort(dim=1) < most
    return compacted(params, used), used.sum(1), plausible


def delays_fit(free: Data, free_fit: Fit, delayed: Data, delayed_fit: Fit) -> Tensor:
    """Whether (B,) to prefer the delayed model.

    It must have fewer unknowns, and the energy that it leaves beyond the free-gain model must
    pass as noise: by Akaike's criterion, or by a chi-square test at `FALSE_ALARM`.
    """
    saved = delayed.spare(delayed_fit.count) - free.spare(free_fit.count)
    variance = residual_variance(free, free_fit)
    quantile = saved.new_tensor(gammainccinv(saved.clamp(min=0.5).cpu().numpy(), FALSE_ALARM))
    allowed = torch.maximum(2 * saved, quantile) * variance
    return (saved > 0) & (delayed_fit.count > 0) & (delayed_fit.rss - free_fit.rss <= allowed)
