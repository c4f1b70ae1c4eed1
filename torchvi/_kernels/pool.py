"""Running a kernel over a batch, on as many threads as torch uses.

These are Python threads, and kernels release the GIL. Numba's own parallel loops would bring a
second OpenMP runtime, which aborts in a forked `DataLoader` worker.
"""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import torch

# In arithmetic operations: the least work that pays for waking a thread, and the most that is done
# before Ctrl-C is looked for.
_SMALL_WORK, _CHUNK_WORK = 2**19, 2**29
# Samples differ in cost, so each thread gets several chunks.
_CHUNKS_A_THREAD = 8


def run(kernel: Callable[..., object], count: int, cost: float, *arguments: Any) -> None:
    """Call `kernel(start, stop, *arguments)` on ranges that cover `count` samples.

    `cost` is a rough count of the arithmetic operations that one sample takes.
    """
    work = count * cost
    threads = min(torch.get_num_threads(), count, int(work // _SMALL_WORK))
    pieces = min(
        count, max(_CHUNKS_A_THREAD * threads * (threads > 1), int(work // _CHUNK_WORK), 1)
    )
    chunks = deque((count * i // pieces, count * (i + 1) // pieces) for i in range(pieces))

    def work_through() -> None:
        while True:
            try:
                start, stop = chunks.popleft()
            except IndexError:
                return
            kernel(start, stop, *arguments)

    helpers = []
    try:
        helpers += [_pool().submit(work_through) for _ in range(threads - 1)]
        work_through()
    finally:  # After an error or Ctrl-C, no thread may go on writing to the arrays.
        chunks.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        if started:
            wait(started)
    for helper in started:
        helper.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Its threads are started only as they are needed."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), "torchvi")


if hasattr(os, "register_at_fork"):  # A forked process has the pool, but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
