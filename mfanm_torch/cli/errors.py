"""How the commands report trouble: one line on standard error."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from .memory import is_out_of_memory

_OUT_OF_MEMORY = (
    "out of memory: use fewer channels, snapshots or frequencies at once (a part of the file, "
    "--channel, or a smaller batch), or a machine with more memory"
)


def one_line(text: object) -> str:
    """`text` on one line, with no control character left to act on a terminal."""
    joined = " ".join(str(text).split())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in joined)


def reporting_errors(program: str, action: Callable[[], None]) -> int:
    """Run `action` and give its exit code: 2 for bad input or no memory, 130 if interrupted."""

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        print(f"{program}: warning: {one_line(message)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            action()
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has seen enough. Python would otherwise complain when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, MemoryError, RuntimeError) as error:
            exhausted = is_out_of_memory(error)
            if isinstance(error, RuntimeError) and not exhausted:
                raise
            cause = _OUT_OF_MEMORY if exhausted else one_line(error)
            print(f"{program}: error: {cause}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
