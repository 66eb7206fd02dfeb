"""How much memory is left, and how each library says that there is none."""

import errno
import math
import re
from pathlib import Path

# What a process may still take is a limit less what is in use. Each is a file and a pattern.
_BUDGETS = (
    (("/proc/meminfo", r"MemAvailable:\s*(\d+) (k)B"), None),
    (("/sys/fs/cgroup/memory.max", r"^(\d+)()"), ("/sys/fs/cgroup/memory.stat", r"^anon (\d+)()")),
    (
        ("/proc/self/limits", r"Max address space\s*(\d+)()"),
        ("/proc/self/status", r"VmSize:\s*(\d+) (k)B"),
    ),
)


def free_bytes() -> float:
    """The least that the machine, the container and `ulimit -v` leave. Only Linux tells."""
    return min(
        _bytes(*limit, math.inf) - (_bytes(*used, 0) if used else 0) for limit, used in _BUDGETS
    )


def _bytes(path: str, pattern: str, default: float) -> float:
    try:
        found = re.search(pattern, Path(path).read_text(), re.M)
    except OSError:
        return default
    return int(found[1]) * (1024 if found[2] else 1) if found else default


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        # Torch has no class of its own for it on the CPU.
        words = r"can't allocate memory|not enough memory|out of memory|bad_alloc"
        return bool(re.search(words, str(error)))
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
