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
_FIRST_TRIES = 8
_OVERSAMPLING = 8
# Weaker echoes of a path may be what an inexact first delay left; the search finds the real ones.
_LEAST_ECHO = 0.05
# Fading gains reach about 0.7 with one delay for every four frequencies. A single delay is found
# more exactly than several, and few frequencies let chance reach higher.
_LEAST_EXPLAINED, _LEAST_EXPLAINED_BY_ONE = 0.85, 0.93


def split_by_delay(free: Data, delayed: Data, fit: Fit, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Find the delays in each free-gain path's gains, by matching pursuit.

    Returns up to `most` starting points (B, L, 3), their count (B,), and whether (B,) the delays
    explain enough of the gains for the delayed model to be worth fitting.
    """
    model = delayed.model
    n_live = free.n_gains[:, None]
    variance = noise_variance(free, fit.rss, fit.count)[:, None]
    # Neighbouring paths leak into each other's gains; `worth` is the energy that is a path's own.
    weight = fit.worth / power(fit.gains).sum(-1).clamp(min=1e-300)
    gains, found, energies = fit.gains, [], []
    splits = _splits(free)
    for index in range(splits):
        tries = _FIRST_TRIES if index == 0 and splits > 1 else 1
        delay, amplitude, gains = _take_delay(delayed, gains, tries)
        found.append(torch.cat([fit.params, delay], -1))
        energies.append(power(amplitude) * n_live * weight)
    params, echoes = torch.stack(found, 2).flatten(1, 2), torch.stack(energies, 2)

    above_noise = (fit.worth - n_live * variance) * fit.used
    least = _LEAST_EXPLAINED if splits > 1 else _LEAST_EXPLAINED_BY_ONE
    plausible = echoes.sum((1, 2)) >= least * above_noise.sum(1)

    used = echoes > _LEAST_ECHO * echoes[..., :1]
    used &= echoes > (noise_peak(delayed)[:, None] * variance)[..., None]
    used, echoes = (used & fit.used[..., None]).flatten(1), echoes.flatten(1)
    # Neighbouring paths see the same echo.
    used &= locally_best(model, params, echoes * used, 0.6)
    used &= (echoes * used).argsort(dim=1, descending=True).argsort(dim=1) < most
    return compacted(params, used), used.sum(1), plausible


def _splits(data: Data) -> int:
    """How many delays one direction's gains can tell apart from fading."""
    return max(1, min(_MOST_SPLITS, (data.model.geometry.n_freq + 2) // 4))


def _take_delay(data: Data, gains: Tensor, tries: int) -> tuple[Tensor, Tensor, Tensor]:
    """A delay (B, L, 1) in `gains` (B, L, P), its amplitude (B, L), and the gains that it leaves.

    On sparse frequencies the side lobes of two delays can add up to more than either. So of the
    `tries` highest peaks, this takes the one that explains the most together with the next.
    """
    model, live = data.model, data.live[:, None, None]
    spectrum, delays = delay_spectrum(model, gains.to(torch.complex64), _OVERSAMPLING)
    heights = power(spectrum)
    summits = heights * (heights >= heights.roll(1, -1)) * (heights >= heights.roll(-1, -1))
    heights, places = summits.topk(min(tries, len(delays)))
    atoms = phasor(model.slopes[2].flatten() * delays[places][..., None]) * live
    amplitudes = (atoms.conj() * gains[:, :, None]).sum(-1) / live.sum(-1).clamp(min=1)
    left = gains[:, :, None] - amplitudes[..., None] * atoms
    if tries > 1:
        following, _ = delay_spectrum(model, left.to(torch.complex64), _OVERSAMPLING)
        heights = heights + power(following).amax(-1)
    best = heights.argmax(-1, keepdim=True)
    left = left.take_along_dim(best[..., None], 2)[:, :, 0]
    return delays[places.gather(2, best)], amplitudes.gather(2, best)[..., 0], left


def most_echoes(free: Data, fit: Fit) -> Tensor:
    """The most delayed paths (B,) that may replace those of `fit`; more would fit any fading."""
    return _splits(free) * fit.count


def delays_fit(free: Data, free_fit: Fit, delayed: Data, delayed_fit: Fit) -> Tensor:
    """Whether (B,) to prefer the delayed model.

    It must have fewer unknowns, and the energy that it leaves beyond the free-gain model must
    pass as noise: by Akaike's criterion, or by a chi-square test at `FALSE_ALARM`.
    """
    saved = delayed.spare(delayed_fit.count) - free.spare(free_fit.count)
    variance = residual_variance(free, free_fit)
    quantile = saved.new_tensor(gammainccinv(saved.clamp(min=0.5).cpu().numpy(), FALSE_ALARM))
    allowed = torch.maximum(2 * saved, quantile) * variance
    lean = (saved > 0) & (delayed_fit.count <= most_echoes(free, free_fit))
    return lean & (delayed_fit.count > 0) & (delayed_fit.rss - free_fit.rss <= allowed)
