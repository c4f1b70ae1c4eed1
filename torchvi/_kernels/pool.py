"""Running a kernel over a batch, on as many threads as torch uses.

These are Python threads, and kernels release the GIL. Numba's own parallel loops would bring a
second OpenMP runtime, which aborts in a forked `DataLoader` worker.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

# In arithmetic operations: the least work that pays for waking a thread, the least during which
# the main thread listens for Ctrl-C, and the most in one chunk.
_SMALL_WORK, _LONG_WORK, _CHUNK_WORK = 2**19, 2**25, 2**29
# Samples differ in cost, so each thread gets several chunks.
_CHUNKS_A_THREAD = 8


def stop_flag() -> NDArray[np.uint8]:
    """A flag for `run` to set at Ctrl-C, and for a kernel to read with `jit.is_set`."""
    return np.zeros(1, np.uint8)


def run(
    kernel: Callable[..., object],
    count: int,
    cost: float,
    *arguments: Any,
    flag: NDArray[np.uint8] | None = None,
) -> None:
    """Call `kernel(start, stop, *arguments)` on ranges that cover `count` samples.

    Ctrl-C is honoured between ranges, and within one if the kernel reads a `flag`.

    Args:
        cost: a rough count of the arithmetic operations that one sample takes.
        flag: a `stop_flag` that the kernel also gets, if one sample can take long. Once it is set,
            the kernel should return soon. This call then raises, so its results are never read.
    """
    work = count * cost
    threads = max(min(torch.get_num_threads(), count, int(work // _SMALL_WORK)), 1)
    pieces = min(
        count, max(_CHUNKS_A_THREAD * threads * (threads > 1), int(work // _CHUNK_WORK), 1)
    )
    # Python handles signals only on the main thread, and not while that is inside a kernel.
    listening = (
        work >= _LONG_WORK
        and flag is not None
        and threading.current_thread() is threading.main_thread()
    )
    if pieces == 1 and not listening:
        kernel(0, count, *arguments)
        return
    chunks = deque((count * i // pieces, count * (i + 1) // pieces) for i in range(pieces))

    def work_through() -> None:
        while True:
            try:
                start, stop = chunks.popleft()
            except IndexError:
                return
            kernel(start, stop, *arguments)

    workers = []
    try:
        if listening:
            kernel(0, 0, *arguments)  # It compiles here, where Ctrl-C can stop that too.
        workers += [_pool().submit(work_through) for _ in range(threads - 1 + listening)]
        if not listening:
            work_through()
        while listening and wait(workers, timeout=0.1).not_done:
            pass  # On Windows, a wait with no timeout cannot be interrupted.
    except BaseException:
        if flag is not None:
            flag[0] = 1
        raise
    finally:  # After an error or Ctrl-C, no thread may go on writing to the arrays.
        chunks.clear()
        started = [worker for worker in workers if not worker.cancel()]
        if started:
            wait(started)
    for worker in started:
        worker.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Its threads are started only as they are needed."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), "torchvi")


if hasattr(os, "register_at_fork"):  # A forked process has the pool, but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
