"""Users' own layer classes in network files, which store a class's name but never its code."""

import os
import warnings

from torch import nn


def class_name(layers: nn.ModuleList, plain: type) -> str | None:
    """The name of the layers' class, or `None` if they are all of the `plain` one."""
    classes = {type(layer) for layer in layers}
    return None if classes <= {plain} else " and ".join(sorted(c.__name__ for c in classes))


def require_class(
    path: str | os.PathLike[str], stored: str | None, given: str | None, network: str
) -> None:
    """Refuse a file of a user's layers if no class was given to the `load` of this `network`."""
    if stored and not given:
        raise ValueError(
            f"{path} was saved with layers of the class {stored!r}, whose code is not in the "
            f"file: load it in Python, with {network}.load(path, geometry, layer=that_class)"
        )


def warn_of_other_class(
    path: str | os.PathLike[str], stored: str | None, given: str | None, stacklevel: int
) -> None:
    if stored and stored != given:
        warnings.warn(
            f"{path} was saved with layers of the class {stored!r}, and is loaded as {given!r}: "
            "the result is the saved network's only if the two compute the same",
            stacklevel=stacklevel,
        )
