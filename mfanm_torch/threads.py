"""Threads that each compute on one core, and leave the rest of the process as it was."""

import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import torch


def single_core_workers(cores: int) -> ThreadPoolExecutor:
    # Threads do not survive a fork, so each process gets its own.
    return _pool(cores, os.getpid())


@cache
def _pool(cores: int, pid: int) -> ThreadPoolExecutor:
    everyone = threading.Barrier(cores)

    def confine(_: int) -> bool:
        torch.get_num_threads()  # torch sets a thread up on first use, which would undo the limit
        if not (local := _confine_locally()):
            torch.set_num_threads(1)
        everyone.wait()
        return local

    pool = ThreadPoolExecutor(cores, thread_name_prefix="mfanm")
    if not all(list(pool.map(confine, range(cores)))):
        torch.set_num_threads(cores)  # the default for threads that start later
    return pool


def _confine_locally() -> bool:
    """Limit this thread to one core through torch's own OpenMP and MKL, if they can be reached.

    `torch.set_num_threads` also switches MKL to a mode, for the whole process, in which batched
    LU factorisations of over 150 rows fail or hang.
    """
    with suppress(OSError, AttributeError):
        runtime = ctypes.CDLL(torch._C.__file__)
        runtime.omp_set_num_threads(1)
        if torch.backends.mkl.is_available():
            runtime.MKL_Set_Num_Threads_Local(1)
        return torch.get_num_threads() == 1
    return False
