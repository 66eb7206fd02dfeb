"""Files that run a module without this package, at any batch size: ONNX or `torch.export`.

The examples that a module is traced on have a batch of 2 on their first axis. A batch of 1 would be
taken for an axis that broadcasts.
"""

import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch._dispatch.python import enable_python_dispatcher
from torch.overrides import TorchFunctionMode

# The operator set that every supported torch writes without a conversion.
_OPSET = 18
# Older torch cannot prove a slice whole unless the batch has some bound.
_MOST_CHANNELS = 2**40
_EXPORTERS_LOGGERS = ("torch.onnx", "onnxscript", "onnx_ir")


def is_onnx(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".onnx"


def program_bytes(module: nn.Module, inputs: tuple[Tensor, ...], metadata: dict[str, str]) -> bytes:
    """The `.pt2` file of `module(*inputs)`, with the `metadata` as its extra files."""
    program = _traced(module, inputs)
    # The loader would unpickle these. Older torch insists on keeping them.
    with suppress(ValueError):
        program.example_inputs = None
    torch.export.save(program, stored := io.BytesIO(), extra_files=metadata)
    return stored.getvalue()


def onnx_bytes(module: nn.Module, inputs: dict[str, Tensor], metadata: dict[str, str]) -> bytes:
    """The ONNX file of `module(*inputs.values())`, which returns a dict of real tensors.

    The keys of the two dicts name the file's inputs and outputs. The inputs are real or boolean.
    """
    if not all(map(find_spec, ("onnx", "onnx_ir", "onnxscript"))):
        raise ValueError('writing ONNX needs the onnx extra: in a clone, run pip install ".[onnx]"')
    program = _traced(_InPlainOperations(module), tuple(inputs.values()))
    # Without the Python dispatcher, torch 2.6 ties the batch of a matrix product to the example's.
    with _quietly(), enable_python_dispatcher():
        translated = torch.onnx.export(
            program,
            dynamo=True,
            input_names=list(inputs),
            output_names=list(program.call_spec.out_spec.context),
            opset_version=_OPSET,
            optimize=False,
            verbose=False,
        )
        assert translated is not None
        _optimise(translated.model)
    return bytes(_for_users(translated.model_proto, metadata).SerializeToString())


def _traced(module: nn.Module, inputs: tuple[Tensor, ...]) -> torch.export.ExportedProgram:
    batch, shapes = torch.export.Dim("batch", max=_MOST_CHANNELS), torch.export.ShapesCollection()
    for example in inputs:
        shapes[example] = {0: batch}
    with torch.no_grad():
        program = torch.export.export(
            module, inputs, dynamic_shapes=shapes.dynamic_shapes(module, inputs), strict=False
        )
    for node in program.graph.nodes:
        # It names the files of this installation, once for each operation.
        node.meta.pop("stack_trace", None)
    return program


class _InPlainOperations(nn.Module):
    """Runs a module under `_PlainOperations`, from inside the tracer's own modes."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *inputs: Tensor) -> Any:
        with _PlainOperations():
            return self.module(*inputs)


class _PlainOperations(TorchFunctionMode):
    """Spells out a few fused operations, and leaves out those that do nothing in a file.

    Torch 2.6 cannot translate `addcmul` on a batch of any size, and every node slows the export.
    """

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _SPELLED_OUT.get(function, function)(*args, **(kwargs or {}))


# The arguments have torch's names, since a caller may use them as keywords.
def _addcmul(input: Tensor, tensor1: Tensor, tensor2: Tensor, *, value: float = 1) -> Tensor:
    product = tensor1 * tensor2 if abs(value) == 1 else abs(value) * tensor1 * tensor2
    return input + product if value > 0 else input - product


def _lerp(input: Tensor, end: Tensor, weight: Tensor | float) -> Tensor:
    return input + weight * (end - input)


def _square(input: Tensor) -> Tensor:
    return input * input


def _to(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    idle = len(args) == 1 and args[0] is input.dtype and not kwargs
    return input if idle else input.to(*args, **kwargs)


_SPELLED_OUT: dict[Any, Any] = {
    getattr(owner, name): function
    for name, function in {"addcmul": _addcmul, "lerp": _lerp, "square": _square}.items()
    for owner in (torch, Tensor)
} | {Tensor.to: _to, Tensor.detach: lambda input: input}


def _optimise(model: Any) -> None:
    """Fold the constants of the exporter's `model`, and merge its changes of shape, in place.

    These are the exact rules of onnxscript's optimiser. The whole of it would also take any number
    under 1e-8 for 0, and so drop the small terms that keep a division from giving NaN.
    """
    from onnx_ir.passes import common as passes
    from onnxscript import optimizer, rewriter
    from onnxscript.rewriter.rules import common as rules

    exact_rules = [
        rules.materialize_reshape_shape_rule,
        rules.reshape_reshape_rule,
        rules.transpose_transpose_rule,
        rules.unsqueeze_unsqueeze_rule,
    ]
    optimizer.inline(model)
    optimizer.fold_constants_ir(model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(model)
    rewriter.rewrite(model, exact_rules)
    passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    passes.DeduplicateInitializersPass()(model)
    passes.CommonSubexpressionEliminationPass()(model)
    passes.NameFixPass()(model)


def _for_users(model: Any, metadata: dict[str, str]) -> Any:
    """The ONNX `model` with a named batch axis, and the `metadata` for the exporter's own notes."""
    graph = model.graph
    del graph.value_info[:]
    # The nodes keep their names: without them, ONNX Runtime 1.20 and 1.21 refuse the file.
    for part in (model, graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
    for value in (*graph.input, *graph.output):
        for axis in value.type.tensor_type.shape.dim[:1]:
            if not axis.HasField("dim_value"):
                axis.dim_param = "batch"
    for key, text in metadata.items():
        model.metadata_props.add(key=key, value=text)
    return model


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back the exporter's notes on its own workings, which a user cannot act on."""
    loggers = [logging.getLogger(name) for name in _EXPORTERS_LOGGERS]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
