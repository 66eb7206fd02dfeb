"""What the cvxpylayers solvers share: real embeddings, a size limit, and the call to SCS."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..batching import per_channel
from ..limits import MAX_EXACT_ENTRIES
from ..model.geometry import Geometry


def check_size(geometry: Geometry, entries: int) -> None:
    if entries > MAX_EXACT_ENTRIES:
        raise ValueError(
            f"{geometry} makes cones of {entries:,} entries, too large to compile (the limit is "
            f"{MAX_EXACT_ENTRIES:,}): use ADMM, which solves the exact problem at any size"
        )


def embed(matrices: Tensor) -> Tensor:
    """`A + jB` as the real `[[A, -B], [B, A]]`: cvxpylayers takes no complex variables."""
    real, imag = matrices.real, matrices.imag
    return torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)


def embed_adjoint(matrices: Tensor) -> Tensor:
    n = matrices.shape[-1] // 2
    real = matrices[..., :n, :n] + matrices[..., n:, n:]
    return torch.complex(real, matrices[..., n:, :n] - matrices[..., :n, n:])


def solve(
    layer: Any, parameters: tuple[Tensor, ...], tol: float, max_iter: int
) -> tuple[list[Tensor], Tensor]:
    """The layer's outputs, without gradients, and for which channels (B,) there are any.

    SCS only warns when it stops short, and does not say for which channel, so the callers check
    the result themselves. Stopped very early, it may even take a problem for infeasible or
    unbounded, which ours never are. That channel's outputs are then 0.
    """
    settings = {"eps": tol, "max_iters": max_iter, "n_jobs_forward": torch.get_num_threads()}
    settings["raise_on_error"] = False
    with warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", "Solved/Inaccurate")
        # cvxpylayers 1.2 hands tensors to NumPy in a way that NumPy 2 deprecates.
        warnings.filterwarnings("ignore", "__array__", DeprecationWarning)
        outputs = layer(*(p.detach().cpu() for p in parameters), solver_args=settings)
    outputs = tuple(output.to(parameters[0].device) for output in outputs)
    finite = [output.reshape(len(output), -1).isfinite().all(1) for output in outputs]
    answered = torch.stack(finite).all(0)
    return [output.where(per_channel(answered, output), 0) for output in outputs], answered


def make_layer(problem: Any, parameters: list[Any], outputs: list[Any]) -> Any:
    from cvxpylayers.torch import CvxpyLayer

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse", UserWarning)
        return CvxpyLayer(problem, parameters, outputs)
