"""What a `FixedEstimator` returns."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.utils import _pytree

from ..solvers.relaxation.arithmetic import as_complex

# Callers unpack the first six, so those alone make the tuple.
_UNPACKED = ("doa", "dod", "gains", "channel", "doa_elevation", "dod_elevation")
FIELDS = (*_UNPACKED, "count", "doa_std", "dod_std", "noise_std", "unexplained")
COMPLEX_FIELDS = ("gains", "channel")

# By name, as the chain gives them: complex ones have an axis S, and a last axis of their two parts.
Fields = dict[str, Tensor]


class _Named(tuple[Tensor, ...]):
    """Older torch takes any direct subclass of `tuple` that has `_fields` for a named tuple."""


class FixedPaths(_Named):
    """Each channel's paths, strongest first. The fields mean what those of `Paths` do.

    It unpacks into `doa, dod, gains, channel, doa_elevation, dod_elevation`.

    Attributes:
        doa, dod, doa_elevation, dod_elevation: (..., L) radians; NaN where unseen or past `count`.
        gains: (..., L, P), or (..., S, L, P) with snapshots; 0 past `count`.
        channel: (..., P, n_rx, n_tx), or with an axis S: the whole channel that the paths make.
        count: (...) the number of paths.
        doa_std, dod_std: (..., L) the azimuths' standard deviations, if these are the right paths.
        noise_std: (...) that of one complex entry of `y`, from the residual.
        unexplained: (...) the residual's energy over that of `y`.
    """

    doa: Tensor
    dod: Tensor
    gains: Tensor
    channel: Tensor
    doa_elevation: Tensor
    dod_elevation: Tensor
    count: Tensor  # type: ignore[assignment]
    doa_std: Tensor
    dod_std: Tensor
    noise_std: Tensor
    unexplained: Tensor

    _fields = _UNPACKED

    def __repr__(self) -> str:
        return f"FixedPaths({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"

    def _asdict(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in FIELDS}

    def _replace(self, **changes: Tensor) -> "FixedPaths":
        return paths_of((self._asdict() | changes).values())


def paths_of(fields: Iterable[Tensor]) -> FixedPaths:
    """From all the `FIELDS`, in their order."""
    values = list(fields)
    paths = FixedPaths(values[: len(_UNPACKED)])
    for name, value in zip(FIELDS, values, strict=True):
        setattr(paths, name, value)
    return paths


def with_complex_fields(fields: Fields, snapshots: bool) -> tuple[Tensor, ...]:
    """The `FIELDS` in their order, as `FixedPaths` holds them."""
    joined = {name: as_complex(fields[name]) for name in COMPLEX_FIELDS}
    fields = fields | {name: field if snapshots else field[:, 0] for name, field in joined.items()}
    return tuple(fields[name] for name in FIELDS)


def _with_keys(paths: FixedPaths) -> tuple[list[Any], None]:
    return [(_pytree.GetAttrKey(name), value) for name, value in paths._asdict().items()], None


# So that `vmap` and `torch.export` carry every field.
_pytree.register_pytree_node(
    FixedPaths,
    lambda paths: (list(paths._asdict().values()), None),
    lambda fields, _: paths_of(fields),
    serialized_type_name="mfanm_torch.FixedPaths",
    flatten_with_keys_fn=_with_keys,
)
