"""What a Doppler shift's error bar must cover beyond the width of its own peak."""

import torch
from torch import Tensor

from ..objective.evidence import Fit, contribution
from ..objective.view import View
from ..search.candidates import fringes
from ..search.moves import additions

# In nats. A fringe that fits this much worse is the true one about once in a thousand times.
_RULED_OUT = 7.0


def least_doppler_std(view: View, fit: Fit) -> Tensor:
    """The standard deviations (B, L), in Hz, that the measured times leave at the least.

    Bursts make the likelihood a comb of fringes. One that fits `z^2 / 2` nats worse than the path's
    own is put at no more than `z` deviations. A single time tells no shift at all.
    """
    motion = view.atom.geometry.motion
    assert motion
    deviations, steps = torch.zeros_like(fit.log_power), fringes(view)[0]
    hertz = steps.abs().sum(-1) / motion.span
    worth = contribution(view, fit, noise_follows=False)
    for slot in range(fit.params.shape[1] if hertz.any() else 0):
        moved = view.atom.confined(fit.params[:, slot, None] + steps)
        deficit = worth[:, slot, None] - additions(view, fit, moved, hertz > 0).replacing[..., slot]
        needed = hertz / (2 * deficit).clamp(min=1).sqrt()
        deviations[:, slot] = needed.where(deficit < _RULED_OUT, 0).amax(1)
    one_time = ((view.strength > 0).any(2).sum(1, True) < 2) & (not any(motion.antenna_times))
    return deviations.masked_fill(one_time, torch.inf)
