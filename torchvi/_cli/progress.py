"""A line of progress that needs no extra, and keeps ticking while one long call runs."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = {"terminal": 1.0, "log": 5.0}


@contextmanager
def progress(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes how many samples are done. Quick work shows nothing."""
    start, stop, done = time.monotonic(), threading.Event(), [0]
    is_terminal = sys.stderr.isatty()

    def tick() -> None:
        line = ""
        while shown and not stop.wait(_SECONDS_BETWEEN_LINES["terminal" if is_terminal else "log"]):
            line = f"Solved {done[-1]:,} of {total:,} samples in {time.monotonic() - start:.0f} s"
            print(line, end="\r" if is_terminal else "\n", file=sys.stderr, flush=True)
        if is_terminal:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield done.append
    finally:
        stop.set()
        thread.join()
