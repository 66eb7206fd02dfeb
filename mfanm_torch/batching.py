"""Batches of channels held in records of tensors: select, merge, and spread over CPU cores."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .threads import single_core_workers

Record = TypeVar("Record")
Function = TypeVar("Function", bound=Callable[..., Any])

# Working entries per chunk. Larger chunks fall out of the CPU's cache and gain nothing.
_CHUNK_ENTRIES = 2**22
# Below this, threads spend longer waiting for the interpreter lock than they save.
_SHARED_ENTRIES = 2**15


def map_tensors(function: Callable[..., Tensor], first: Record, *others: Record) -> Record:
    """Apply `function` to matching tensors of dataclasses or tuples; keep other fields."""
    result: Any = first
    if isinstance(first, Tensor):
        result = function(first, *others)
    elif isinstance(first, tuple):
        result = tuple(map_tensors(function, *items) for items in zip(first, *others, strict=True))
    elif dataclasses.is_dataclass(first) and not getattr(first, "shared_by_batch", False):
        result = type(result)(
            **{
                name: map_tensors(function, value, *(getattr(other, name) for other in others))
                for name, value in vars(first).items()
            }
        )
    return result


def take(record: Record, rows: Tensor | slice) -> Record:
    """The channels `rows` of a record."""
    if isinstance(rows, Tensor) and rows.dtype == torch.long:
        # Several times faster than indexing.
        return map_tensors(lambda tensor: tensor.index_select(0, rows), record)
    return map_tensors(lambda tensor: tensor[rows], record)


def put(record: Record, rows: Tensor, part: Record) -> Record:
    """A copy of `record` with `part` in the channels whose indices are `rows`."""
    return map_tensors(lambda whole, new: whole.index_copy(0, rows, new), record, part)


def choose(condition: Tensor, yes: Record, no: Record) -> Record:
    """Per channel, `yes` where `condition` (B,) holds and `no` elsewhere."""
    return map_tensors(lambda a, b: torch.where(per_channel(condition, a), a, b), yes, no)


def per_channel(values: Tensor, like: Tensor) -> Tensor:
    """`values` (B,), shaped to broadcast against `like` (B, ...)."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd is on and may track any of `tensors`."""
    # Under `vmap` a tensor does not say that it is tracked.
    return torch.is_grad_enabled() and (
        any(t is not None and t.requires_grad for t in tensors) or _transformed()
    )


def _transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_captured() -> bool:
    """Whether a trace, a compiler or a `torch.func` transform is running the code.

    Values cannot then be read, and the work must stay on this thread and in one piece.
    """
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or _transformed()


def uncompiled(function: Function) -> Function:
    """Decorates work that `torch.compile` should leave alone, as it needs NumPy or reads values.

    Decorating with `torch.compiler.disable` would load the compiler on import, which takes seconds.
    """

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **options)
        return function(*args, **options)

    return cast(Function, call)


def holds_values(tensor: Tensor) -> bool:
    """Whether there are values to check: not in an empty, meta, fake or captured tensor."""
    if is_captured():
        return False
    return tensor.numel() > 0 and tensor.untyped_storage().device.type != "meta"


def refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise RuntimeError(
            "this work depends on the data, so a trace would be wrong for other input: trace an "
            "UnrolledADMM, or export a FixedEstimator"
        )


def rows_where(condition: Tensor) -> Tensor:
    return condition.nonzero()[:, 0]


def unflatten(record: Record, batch_shape: tuple[int, ...]) -> Record:
    return map_tensors(lambda tensor: tensor.reshape(batch_shape + tensor.shape[1:]), record)


def concatenate(parts: list[Record]) -> Record:
    return parts[0] if len(parts) == 1 else map_tensors(lambda *t: torch.cat(t), *parts)


def collect(
    parts: Iterable[Record],
    batch: int,
    align: Callable[[Record, Record], tuple[Record, Record]] | None = None,
) -> Record:
    """Consecutive `parts` as one record of `batch` channels, holding few of them at a time.

    `align` gives the record so far and the next part the same shape per channel.
    """
    whole, start = None, 0
    for part in parts:
        if whole is None:
            whole = map_tensors(lambda t: t.new_zeros(batch, *t.shape[1:]), part)
        if align:
            whole, part = align(whole, part)
        start = _write(whole, part, start)
    assert whole is not None
    return whole


def _write(whole: Record, part: Record, start: int) -> int:
    written: list[Tensor] = []

    def copy(target: Tensor, source: Tensor) -> Tensor:
        written.append(target[start : start + len(source)].copy_(source))
        return target

    map_tensors(copy, whole, part)
    return start + len(written[0])


def over_chunks(
    function: Callable[..., Record],
    inputs: tuple[Any, ...],
    entries: int,
    least_rows: int | None = None,
) -> Iterator[Record]:
    """Run `function(*inputs)` on consecutive chunks of the batch, which bounds working memory.

    `entries` is the working size of one channel. Batched LAPACK calls use one core, and slow
    down when they are given more, so on the CPU without autograd each core runs its own chunks.
    Their results are then inference tensors, which `collect` turns into ordinary ones.

    Work that is mostly short calls holds the interpreter lock, so it names the `least_rows` that
    are worth a thread. A batch that is too small for two then runs on torch's own threads.
    So does any batch whose `least_rows` is its length: its chunks only bound the memory.
    """
    refuse_tracing()
    lead: Tensor = inputs[0]
    batch, cores = len(lead), torch.get_num_threads()
    on_cpu = type(lead) is Tensor and lead.device.type == "cpu"
    plain = on_cpu and not torch.is_grad_enabled() and not is_captured()
    count = -(-batch * entries // (_CHUNK_ENTRIES if on_cpu else 32 * _CHUNK_ENTRIES))
    shares = batch // least_rows if least_rows else batch * entries // _SHARED_ENTRIES
    workers = max(1, min(cores, shares)) if plain else 1
    count = -(-count // workers) * workers
    size = max(1, -(-batch // max(count, 1)))
    chunks = [take(inputs, slice(start, start + size)) for start in range(0, max(batch, 1), size)]
    if not plain:
        return (function(*chunk) for chunk in chunks)
    run = torch.inference_mode()(function)
    if cores == 1 or (least_rows and workers == 1):
        return (run(*chunk) for chunk in chunks)
    return single_core_workers(cores).map(lambda chunk: run(*chunk), chunks)
