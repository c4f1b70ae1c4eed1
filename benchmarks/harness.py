"""What the benchmarks share: their flags, their clock and their place in the docs."""

import argparse
import os
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

DOCS = Path(__file__).parent.parent / "docs"


def parser(description: str) -> argparse.ArgumentParser:
    """The flags that every benchmark takes."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--device", default="cpu", help="where torchvi runs")
    flags.add_argument("--write", action="store_true", help="put the results into docs/")
    return flags


def data_folder() -> Path:
    """The folder of public test data."""
    if "TORCHVI_DATA" not in os.environ:
        sys.exit("Set TORCHVI_DATA to a folder with tntp/ and maros/; see CONTRIBUTING.md.")
    return Path(os.environ["TORCHVI_DATA"])


def timed(work: Callable[[], object], repeats: int = 3, budget: float = 5.0):
    """The least of up to `repeats` wall times, and the result. It stops after `budget` seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        result = work()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_megabytes() -> float:
    """The most memory that this process has had resident."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def report(name: str, header: Sequence[str], rows: Sequence[Sequence[object]], write: bool) -> None:
    """Print a table. With `write`, also put it between its two markers in the docs.

    The markers are `<!-- table: name -->` and `<!-- end -->`.
    """
    lines = [header, ["---"] * len(header), *rows]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(table, flush=True)
    if not write:
        return
    place = _place(name)
    for page in DOCS.rglob("*.md"):
        text, found = place.subn(lambda match: f"{match[1]}\n{table}\n{match[2]}", page.read_text())
        if found:
            page.write_text(text)
            return
    sys.exit(f"No page in docs/ has the marker <!-- table: {name} -->.")


def recorded(name: str) -> list[list[str]]:
    """The rows of a table as the docs have it, without its header."""
    text = "".join(page.read_text() for page in DOCS.rglob("*.md"))
    lines = [line for line in _place(name).search(text)[0].splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def _place(name: str) -> re.Pattern[str]:
    return re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
