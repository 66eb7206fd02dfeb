"""File writes that leave either the old file or the whole new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `ValueError` if `atomic_write` could not start on `path`.

    It tries to make a file there, since permissions alone tell nothing of a read-only mount.
    """
    scratch = _scratch_beside(_target(path))
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(
            f"cannot write {path}: the folder {scratch.parent} takes no new file ({error.strerror})"
        ) from None
    scratch.unlink()


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a scratch file beside `path`, and move it into place once it is complete.

    It takes over the permissions of a file that it replaces.
    """
    target = _target(path)
    scratch = _scratch_beside(target)
    try:
        # Private at first, so that nobody opens it who may not read the old file.
        mode = 0o600 if target.exists() else 0o666
        with open(scratch, "x+b", opener=partial(os.open, mode=mode)) as stream:
            _inherit(target, scratch)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    return target


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.part")


def _inherit(old: Path, new: Path) -> None:
    """The group, owner, mode and access lists, as far as the user and the file system may."""
    if not old.exists():
        return
    with suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with suppress(OSError):
        shutil.copystat(old, new)
        os.utime(new)
