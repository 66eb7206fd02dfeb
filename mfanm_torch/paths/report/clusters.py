"""One path per distinct arrival: what a cautious beamformer would report."""

from dataclasses import replace

import torch
from torch import Tensor

from ...batching import rows_where, take
from ...model.channel import energy, power
from ..fit.evidence import Guess, energies, evaluate
from ..fit.refine import refine
from ..search.candidates import peaks
from ..search.loop import merged
from ..search.moves import additions, moved
from ..search.price import Budget
from ..slots import rank_of
from ..view.view import View
from .describe import CROWDING, LEAST_SHARE, sharpness, significant


def clustered(view: View, guess: Guess, budget: Budget) -> Guess:
    """The paths that stand alone, and a fresh fit to what they leave.

    That fit takes paths while each is clear of all the others and explains enough.
    """
    fit = evaluate(view, guess)[0]
    counted = significant(fit)
    alone = counted & ~(_crowding(view, fit) & counted[:, None]).any(-1)
    kept = moved(guess, ~alone)
    least = LEAST_SHARE * energy(view.fitted(fit.params, fit.gains))
    left = view.y - view.fitted(fit.params, fit.gains * alone[..., None, None])
    rest = replace(view.reweighted(left, view.weights), variance=view.variance * torch.nan)

    fresh = refine(rest, replace(kept, count=torch.zeros_like(kept.count)))
    rows = rows_where(kept.count < fit.count)
    while len(rows):
        part, old, others, funds = take((rest, fresh, kept, budget), rows)
        params, heights = peaks(part, old, torch.zeros_like(funds.peak))
        found = additions(part, old, params, heights > 0)
        taken = _joined(others, old)
        both = moved(taken, torch.zeros_like(taken.used), found.paths, torch.ones_like(heights) > 0)
        places = taken.count[:, None] + torch.arange(heights.shape[1], device=rows.device)
        crowded = (
            _crowding(part, both)
            & (places[:, :1] > torch.arange(both.params.shape[1], device=rows.device))[:, None]
        ).any(-1)
        excess = (found.energy - found.n_gains).masked_fill(crowded.gather(1, places), 0)
        best = rank_of(excess) == 0
        new = refine(part, moved(old, torch.zeros_like(old.used), found.paths, best))
        good = (excess.amax(1) > 0) & (new.cost < old.cost - funds.price)
        good &= ((energies(new) >= least[rows, None]) | ~new.used).all(1)
        good &= ~_crowding(part, _joined(others, new)).flatten(1).any(1)
        # Every channel that had a path has a cluster.
        rows, new = take((rows, new), rows_where(good | (taken.count == 0)))
        fresh = merged(fresh, rows, new)
        rows = rows[kept.count[rows] + new.count < fit.count[rows]]
    return _joined(kept, fresh)


def _joined(first: Guess, second: Guess) -> Guess:
    return moved(first, torch.zeros_like(first.used), second, second.used)


def _crowding(view: View, paths: Guess) -> Tensor:
    """Which different paths (B, L, L) are within about a beamwidth of each other."""
    gram = view.normal(paths.params, paths.used, slopes=False)[0]
    weights = sharpness(view)[:, None, None]
    lengths = gram.diagonal(dim1=2, dim2=3).real
    whole = (weights * lengths[..., None] * lengths[..., None, :]).sum(1)
    crowding = (weights * power(gram)).sum(1) > CROWDING * whole
    return crowding & ~torch.eye(gram.shape[-1], dtype=torch.bool, device=gram.device)
