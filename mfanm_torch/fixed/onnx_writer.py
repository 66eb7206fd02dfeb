"""ONNX from one run of a function whose operations do not depend on its data.

Whatever does not depend on the inputs is computed in that run and stored, so tables may be built
with complex numbers. Each other operation becomes a node or a few. `torch.onnx.export` would take
many times as long, and add nodes that work out shapes, which is where one channel's time goes.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .onnx_graph import Graph

# These read a tensor's shape and dtype, and none of its values.
_CONSTANT = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
# Up to this size, a product with a table of ones is quicker than a scatter.
_DENSE_ENTRIES = 2**16
_NEUTRAL = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1}


def to_onnx(
    function: Callable[..., dict[str, Tensor]],
    inputs: dict[str, Tensor],
    properties: dict[str, str],
) -> bytes:
    """The file of `function`, from example `inputs` with a batch of 1, for any batch size."""
    graph = Graph()
    for name, example in inputs.items():
        graph.add_input(name, example)
    # Without autograd, operations such as `matmul` arrive whole.
    with torch.inference_mode(), _Recorder(graph):
        outputs = function(*inputs.values())
    return bytes(graph.model(outputs, properties).SerializeToString())


class _Recorder(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs, graph = function.overloadpacket.__name__, kwargs or {}, self.graph
        if name in _CONSTANT or not any(map(graph.varies, tree_leaves((args, kwargs)))):
            return function(*args, **kwargs)
        if name not in _RULES:
            with self:
                result = function.decompose(*args, **kwargs)
            if result is NotImplemented:
                raise NotImplementedError(f"{function} has no rule for ONNX")
            return result
        result = function(*args, **kwargs)
        names = _RULES[name](graph, result, *args, **kwargs)
        for tensor, own in zip(tree_leaves(result), tree_leaves(names), strict=True):
            graph.bind(tensor, own)
        return result


def _axis(x: Tensor, dim: int) -> int:
    if not dim % x.ndim:
        raise NotImplementedError("channels must not mix: the first axis is the batch")
    return dim % x.ndim


def _entrywise(operator: str, graph: Graph, out: Tensor, *operands: Any) -> str:
    if any(graph.varies(own) and own.ndim != out.ndim for own in operands):
        raise NotImplementedError("broadcasting must leave the batch the first axis")
    if operator in _NEUTRAL:
        for x, other in (operands, operands[::-1]) if operator in ("Add", "Mul") else (operands,):
            idle = not graph.varies(other) and torch.as_tensor(other == _NEUTRAL[operator]).all()
            if idle and x.shape == out.shape:
                return graph.name(x, out.dtype)
    dtype = torch.result_type(*operands) if out.dtype == torch.bool and operands[1:] else out.dtype
    return graph.add(operator, *(graph.name(own, dtype) for own in operands))


def _sum(operator: str, graph: Graph, out: Tensor, x: Any, y: Any, alpha: float = 1) -> str:
    if alpha == 1:
        return _entrywise(operator, graph, out, x, y)
    scaled = _entrywise("Mul", graph, out, y, alpha)
    return graph.add(operator, graph.name(x, out.dtype), scaled)


def _addcmul(graph: Graph, out: Tensor, x: Tensor, y: Tensor, z: Tensor, value: float = 1) -> str:
    varies = graph.varies(y) or graph.varies(z)
    product = _entrywise("Mul", graph, out, y, z) if varies else graph.name(y * z)
    if abs(value) != 1:
        product = graph.add("Mul", product, graph.name(abs(value), out.dtype))
    return graph.add("Add" if value > 0 else "Sub", graph.name(x), product)


def _lerp(graph: Graph, out: Tensor, start: Tensor, end: Tensor, weight: Any) -> str:
    way = graph.add("Mul", _entrywise("Sub", graph, out, end, start), graph.name(weight, out.dtype))
    return graph.add("Add", graph.name(start), way)


def _clamp(graph: Graph, out: Tensor, x: Tensor, low: Any = None, high: Any = None) -> str:
    limits = ("" if own is None else graph.name(own, out.dtype) for own in (low, high))
    return graph.add("Clip", graph.name(x), *limits)


def _where(graph: Graph, out: Tensor, condition: Tensor, yes: Any, no: Any) -> str:
    branches = (graph.name(own, out.dtype) for own in (yes, no))
    return graph.add("Where", graph.name(condition), *branches)


def _atan2(graph: Graph, out: Tensor, y: Tensor, x: Tensor) -> str:
    angle = graph.add("Atan", _entrywise("Div", graph, out, y, x))
    zero, pi, minus_pi = (graph.name(own, out.dtype) for own in (0, math.pi, -math.pi))
    turn = graph.add("Where", graph.add("Less", graph.name(y), zero), minus_pi, pi)
    # An x of -0 has turned the quotient's sign, and so must count as negative.
    behind = graph.add("Less", graph.add("Reciprocal", graph.name(x)), zero)
    return graph.add("Where", behind, graph.add("Add", angle, turn), angle)


def _reduce(
    operator: str, graph: Graph, out: Tensor, x: Tensor, dims: Sequence[int], keepdim: bool = False
) -> str:
    axes = [_axis(x, dim) for dim in dims if x.shape[_axis(x, dim)] > 1]
    if not axes:
        return _reshape(graph, out, x)
    if len(axes) == len(dims):
        return graph.add(operator, graph.name(x), graph.name(axes), keepdims=int(keepdim))
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(x.shape))
    return graph.reshaped(graph.add(operator, graph.name(x), graph.name(axes)), shape, out.shape)


def _norm(graph: Graph, out: Tensor, x: Tensor, order: float, *settings: Any) -> str:
    assert order == 2
    return _reduce("ReduceL2", graph, out, x, *settings)


def _extreme(
    operator: str, graph: Graph, out: Tensor, x: Tensor, dim: int, keepdim: bool = False
) -> str:
    return graph.add(operator, graph.name(x), axis=_axis(x, dim), keepdims=int(keepdim))


def _topk(
    graph: Graph, out: Any, x: Tensor, k: int, dim: int = -1, largest: bool = True
) -> list[str]:
    settings = {"axis": _axis(x, dim), "largest": int(largest)}
    return graph.add_with_outputs("TopK", (graph.name(x), graph.name([k])), 2, settings)


def _reshape(graph: Graph, out: Tensor, x: Tensor, *_: Any, **__: Any) -> str:
    return graph.reshaped(graph.name(x, out.dtype), x.shape, out.shape)


def _permute(graph: Graph, out: Tensor, x: Tensor, dims: Sequence[int]) -> str:
    order = [0, *(_axis(x, dim) for dim in dims[1:])]
    moved = [axis for axis in order if x.shape[axis] > 1]
    if moved == sorted(moved):
        return _reshape(graph, out, x)
    return graph.add("Transpose", graph.name(x), perm=order)


def _transpose(graph: Graph, out: Tensor, x: Tensor, first: int, second: int) -> str:
    order = list(range(x.ndim))
    order[first], order[second] = order[second], order[first]
    return _permute(graph, out, x, order)


def _expand(graph: Graph, out: Tensor, x: Tensor, *_: Any) -> str:
    if out.shape == x.shape:
        return graph.name(x)
    return graph.add("Expand", graph.name(x), graph.name(out.shape))


def _slice(
    graph: Graph,
    out: Any,
    x: Tensor,
    dim: int = 0,
    start: Any = None,
    end: Any = None,
    step: int = 1,
) -> str:
    start, end, step = slice(start, end, step).indices(x.shape[dim])
    if len(range(start, end, step)) == x.shape[dim]:
        return graph.name(x)
    # Cuts along different axes become one node.
    axis, source = _axis(x, dim), graph.name(x)
    whole, cuts = graph.slices.get(source, (source, {}))
    whole, cuts = (source, {}) if axis in cuts else (whole, cuts)
    cuts = cuts | {axis: (start, end, axis, step)}
    name = graph.add("Slice", whole, *map(graph.name, zip(*cuts.values(), strict=True)))
    graph.slices[name] = whole, cuts
    return name


def _select(graph: Graph, out: Tensor, x: Tensor, dim: int, index: int) -> str:
    if x.shape[_axis(x, dim)] == 1:
        return _reshape(graph, out, x)
    if parts := graph.stacks.get((graph.name(x), _axis(x, dim))):
        return graph.batched(parts[index])
    return graph.add("Gather", graph.name(x), graph.name(index), axis=dim)


def _unbind(graph: Graph, out: list[Tensor], x: Tensor, dim: int = 0) -> list[str]:
    return [_select(graph, own, x, dim, index) for index, own in enumerate(out)]


def _split(graph: Graph, out: list[Tensor], x: Tensor, _: Any, dim: int = 0) -> list[str]:
    if len(out) == 1:
        return [graph.name(x)]
    inputs = graph.name(x), graph.name([own.shape[dim] for own in out])
    return graph.add_with_outputs("Split", inputs, len(out), {"axis": _axis(x, dim)})


def _cat(graph: Graph, out: Tensor, parts: list[Tensor], dim: int = 0) -> str:
    names = [graph.batched(own, out.dtype) for own in parts]
    return graph.add("Concat", *names, axis=_axis(out, dim)) if names[1:] else names[0]


def _stack(graph: Graph, out: Tensor, parts: list[Tensor], dim: int = 0) -> str:
    shape = parts[0].unsqueeze(dim).shape
    names = [graph.reshaped(graph.batched(own), own.shape, shape) for own in parts]
    name = graph.add("Concat", *names, axis=_axis(out, dim))
    graph.stacks[name, _axis(out, dim)] = parts
    return name


def _pad(graph: Graph, out: Tensor, x: Tensor, widths: Sequence[int], value: float = 0) -> str:
    widths = [*widths, *[0] * (2 * x.ndim - len(widths))]
    pads = graph.name([*widths[::2][::-1], *widths[1::2][::-1]])
    return graph.add("Pad", graph.name(x), pads, graph.name(value, x.dtype))


def _index_select(graph: Graph, out: Tensor, x: Tensor, dim: int, index: Tensor) -> str:
    axis = _axis(x, dim) if graph.varies(x) else dim
    return graph.add("Gather", graph.name(x), graph.name(index), axis=axis)


def _shared_places(graph: Graph, dim: int, index: Tensor) -> Tensor | None:
    """The row of a constant `index` along the last axis, if it has the same one throughout."""
    if graph.varies(index) or dim != -1:
        return None
    places = index.flatten(0, -2)[0]
    return places if (index == places).all() else None


def _gather(graph: Graph, out: Tensor, x: Tensor, dim: int, index: Tensor) -> str:
    if (places := _shared_places(graph, dim, index)) is not None:
        return graph.add("Gather", graph.name(x), graph.name(places), axis=dim)
    return graph.add("GatherElements", graph.batched(x), graph.batched(index), axis=_axis(x, dim))


def _scatter_add(graph: Graph, out: Tensor, x: Tensor, dim: int, index: Tensor, y: Tensor) -> str:
    """Onto zeros, which are the only tensors that the chain overwrites while it is recorded."""
    places = _shared_places(graph, dim, index)
    if places is not None and len(places) * x.shape[-1] <= _DENSE_ENTRIES:
        ones = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[places]
        return graph.add("MatMul", graph.name(y), graph.name(ones))
    inputs = (graph.batched(own) for own in (torch.zeros_like(x), index, y))
    return graph.add("ScatterElements", *inputs, axis=_axis(x, dim), reduction="add")


_ONE_FOR_ONE = {
    "abs": "Abs",
    "asin": "Asin",
    "bitwise_and": "And",
    "bitwise_not": "Not",
    "bitwise_or": "Or",
    "ceil": "Ceil",
    "cos": "Cos",
    "div": "Div",
    "eq": "Equal",
    # Of places, which are never negative.
    "floor_divide": "Div",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "log": "Log",
    "lt": "Less",
    "matmul": "MatMul",
    "maximum": "Max",
    "minimum": "Min",
    "mul": "Mul",
    "neg": "Neg",
    "pow": "Pow",
    "reciprocal": "Reciprocal",
    "remainder": "Mod",
    "round": "Round",
    "sign": "Sign",
    "sin": "Sin",
    "sqrt": "Sqrt",
}
_SAME_ENTRIES = ("alias", "clone", "contiguous", "detach", "to", "_to_copy")
_RESHAPES = ("flatten", "reshape", "squeeze", "unflatten", "unsqueeze", "view")

# Each takes the graph, the result and the operation's own arguments, and names the result.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_entrywise, operator) for name, operator in _ONE_FOR_ONE.items()},
    **dict.fromkeys((*_SAME_ENTRIES, *_RESHAPES), _reshape),
    "add": partial(_sum, "Add"),
    "addcmul": _addcmul,
    "amax": partial(_reduce, "ReduceMax"),
    "argmax": partial(_extreme, "ArgMax"),
    "argmin": partial(_extreme, "ArgMin"),
    "atan2": _atan2,
    "cat": _cat,
    "clamp": _clamp,
    "constant_pad_nd": _pad,
    "cumsum": lambda graph, _, x, dim: graph.add("CumSum", *map(graph.name, (x, _axis(x, dim)))),
    "expand": _expand,
    "gather": _gather,
    "index_select": _index_select,
    "lerp": _lerp,
    "linalg_vector_norm": _norm,
    "mean": partial(_reduce, "ReduceMean"),
    "ne": lambda graph, out, x, y: graph.add("Not", _entrywise("Equal", graph, out, x, y)),
    "permute": _permute,
    "repeat": lambda graph, _, x, counts: graph.add("Tile", graph.name(x), graph.name(counts)),
    "rsqrt": lambda graph, _, x: graph.add("Reciprocal", graph.add("Sqrt", graph.name(x))),
    "rsub": lambda graph, out, x, y: _entrywise("Sub", graph, out, y, x),
    "scatter_add_": _scatter_add,
    "select": _select,
    "slice": _slice,
    "split": _split,
    "split_with_sizes": _split,
    "square": lambda graph, out, x: _entrywise("Mul", graph, out, x, x),
    "stack": _stack,
    "sub": partial(_sum, "Sub"),
    "sum": partial(_reduce, "ReduceSum"),
    "topk": _topk,
    "transpose": _transpose,
    "unbind": _unbind,
    "where": _where,
}
