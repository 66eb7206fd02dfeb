"""Snapshots of a few signals, reduced to their principal components.

With probabilistic PCA, the snapshots' likelihood splits into a part that no path changes and that
of r components, which the paths must explain as r snapshots. The noise level is that of the rest.
Averaging has removed the noise from those components, but not the array's errors. If the array is
`inexact`, their level is therefore fitted again, from what the paths leave of them.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...batching import choose, per_channel
from .evidence import Fit
from .view import View

# The squared relative errors of an inexact array: the typical one, which weighs the components
# against each other, and the largest that costs nothing more. For `real-arrays`.
_TYPICAL_ERROR, _LARGEST_ERROR = 0.01, 0.15


@dataclass(frozen=True)
class Components:
    """The principal components at each frequency of a compressed `view` with free gains.

    Attributes:
        turn: (B, P, S, S) the eigenvectors of the snapshots' Gram matrix.
        energies: (B, P, S) its eigenvalues, largest first.
    """

    view: View
    turn: Tensor
    energies: Tensor

    @classmethod
    def of(cls, view: View) -> "Components":
        rows = view.y.flatten(3).transpose(1, 2)
        gram = rows @ rows.mH
        values, turn = (own.flip(-1) for own in torch.linalg.eigh(gram.detach()))
        if gram.requires_grad:
            # By hand, since that of `eigh` is NaN where eigenvalues are equal.
            change, gaps = (
                turn.mH @ (gram - gram.detach()) @ turn,
                values[..., None, :] - values[..., None],
            )
            apart = gaps.abs() > 1e-13 * values[..., :1, None]
            values = values + change.diagonal(dim1=2, dim2=3).real
            turn = turn + turn @ (change * apart / gaps.where(apart, 1))
        return cls(view, turn, values.clamp(min=0))

    @property
    def elements(self) -> Tensor:
        """The measured entries (B,) of one snapshot at one frequency."""
        return self.view.entries / self.view.n_gains.clamp(min=1)

    def thermal(self, signals: Tensor) -> Tensor:
        """The noise variance (B,): as given, or from the components after the `signals` (B,)."""
        view, rest = self.view, (self.energies * ~self._kept(signals)).sum((1, 2))
        dof = view.measured.sum(1) * (view.snapshots - signals) * (self.elements - signals)
        return view.variance.where(~view.variance.isnan(), rest / dof.clamp(min=1)).maximum(
            view.floor
        )

    def stand_out(self, signals: Tensor) -> Tensor:
        """Whether (B,) so many `signals` are above the noise at every frequency, and leave some."""
        view, last = (
            self.view,
            self.energies.take_along_dim(per_channel(signals - 1, self.energies), 2),
        )
        edge = (view.snapshots.sqrt() + self.elements.sqrt() + 2).square() * self.thermal(signals)
        fewer = (signals < view.snapshots) & (signals <= (self.elements - 2).clamp(min=1))
        return fewer & ((last[..., 0] > edge[:, None]) | ~view.measured).all(1)

    def reduced(self, signals: Tensor, inexact: Tensor) -> View:
        """The view of the first `signals` (B,) components; the whole view where that is 0."""
        view, thermal = self.view, self.thermal(signals)
        variances = self._variances(signals, inexact)
        rows = self.turn.mH @ view.y.flatten(3).transpose(1, 2)
        y = (rows * (self._kept(signals) * variances.rsqrt())[..., None]).transpose(1, 2)
        new = replace(
            view,
            snapshots=signals.double(),
            entries=view.entries * signals / view.snapshots.clamp(min=1),
            variance=thermal.masked_fill(inexact, torch.nan),
            floor=(thermal / variances.amax((1, 2))).where(inexact, view.floor),
        )
        y, whole = y.reshape(view.y.shape), view.reweighted(view.y, view.weights)
        return choose(signals > 0, new.reweighted(y, view.weights), whole)

    def constant(self, signals: Tensor) -> Tensor:
        """The part (B,) of the cost that no path changes, less what the `reduced` one repeats."""
        view, kept, thermal = self.view, self._kept(signals), self.thermal(signals)
        groups, snapshots = view.measured.sum(1), view.snapshots
        logs = self.energies.where(kept, 1).log().sum((1, 2))
        signal = (snapshots - signals) * logs + groups * signals * snapshots * (1 - snapshots.log())
        rest = (self.energies * ~kept).sum((1, 2)) / thermal
        noise = groups * (snapshots - signals) * (self.elements - signals) * thermal.log() + rest
        correlations = signals * (signals - 1) / 2 * snapshots.log()
        return signal + noise + groups * (correlations - signals.square())

    def best_cost(self, signals: Tensor) -> Tensor:
        """The whole cost (B,) if paths fitted those components, with room for its scatter."""
        thermal, kept = self.thermal(signals), self._kept(signals)
        numbers = kept.sum((1, 2)) * self.elements
        logs = (self.energies / thermal[:, None, None]).where(kept, 1).log().sum((1, 2))
        fitted = signals * logs + numbers * (thermal.log() + 1) + 3 * numbers.sqrt()
        return self.constant(signals) + fitted

    def occam(self, signals: Tensor, inexact: Tensor, fit: Fit) -> Tensor:
        """What (B,) must be added to the cost of a `fit` of the `reduced` view."""
        scaling = self.elements * self._variances(signals, inexact).log().sum((1, 2))
        excess = (self.misfit(signals, inexact, fit).square() / _LARGEST_ERROR).clamp(min=1)
        return self.constant(signals) + scaling + fit.dof * (excess - 1 - excess.log())

    def misfit(self, signals: Tensor, inexact: Tensor, fit: Fit) -> Tensor:
        """The relative RMS error (B,) of the strongest component, beyond the noise."""
        variances, thermal = self._variances(signals, inexact), self.thermal(signals)[:, None]
        levels = fit.variance[:, None] * variances[..., 0]
        errors = ((levels - thermal) * self.view.measured).sum(1)
        whole = (self.energies * self._kept(signals) / variances).sum((1, 2))
        signal = self.energies[..., 0].sum(1) * (1 - fit.rss / whole).clamp(min=0.01)
        return (errors.clamp(min=0) * self.elements / signal).sqrt().where(inexact, 0)

    def _kept(self, signals: Tensor) -> Tensor:
        first = torch.arange(self.energies.shape[2], device=signals.device) < signals[:, None, None]
        return first & self.view.measured[..., None]

    def _variances(self, signals: Tensor, inexact: Tensor) -> Tensor:
        """Each kept component's typical error (B, P, S), over the noise's variance."""
        share = _TYPICAL_ERROR * inexact / (self.elements * self.thermal(signals)).clamp(min=1e-300)
        return 1 + share[:, None, None] * self.energies * self._kept(signals)
