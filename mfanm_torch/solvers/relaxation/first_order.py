"""A guard for gradients that are written by hand, and cannot be differentiated again."""

from typing import Any

import torch
from torch import Tensor


def first_order(gradient: Tensor, *sources: Tensor) -> Tensor:
    """`gradient`, which raises if it is differentiated with respect to any of `sources`.

    `once_differentiable` would not do: `torch.autograd.grad` passes it by, and drops the term.
    """
    return gradient + _Refusal.apply(*sources) if torch.is_grad_enabled() else gradient


def with_first_derivative_only(values: Tensor) -> Tensor:
    """`values`, guarded against a second derivative, for a formula that is right only to first
    order.
    """
    return _Guarded.apply(values)


class _Guarded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        ctx.save_for_backward(values)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return first_order(gradient, *ctx.saved_tensors)


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*sources: Tensor) -> Tensor:
        return sources[0].real.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(
            "second derivatives are not available through eigenvectors or an optimum. An "
            "UnrolledADMM with sign_steps, such as the default pretrained one, has them"
        )
