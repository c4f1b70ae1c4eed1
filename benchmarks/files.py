"""Reading a CSV file, against `numpy.loadtxt` on the same numbers in their plainest form."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.harness import parser, report, timed
from torchvi.io import read_array

COLUMNS = 500
REPEATED = 1000


def write(path: Path, rows: int, digits: str, german: bool) -> None:
    values = np.random.default_rng(0).normal(size=(REPEATED, COLUMNS))
    lines = [",".join(digits % value for value in row) + "\n" for row in values.tolist()]
    with path.open("w") as file:
        if german:
            lines = [line.replace(",", ";").replace(".", ",") for line in lines]
            file.write("Probe;" + ";".join(str(400 + k) for k in range(COLUMNS)) + "\n")
        file.writelines(f"s{k};" * german + lines[k % REPEATED] for k in range(rows))


def measure(folder: Path, rows: int, digits: str, german: bool) -> list[str]:
    plain, saved = folder / "plain.csv", folder / ("german.csv" if german else "plain.csv")
    write(plain, rows, digits, german=False)
    if german:
        write(saved, rows, digits, german=True)
    theirs, wanted = timed(lambda: np.loadtxt(plain, delimiter=","))
    ours, found = timed(lambda: read_array(saved))
    assert np.array_equal(found, wanted)
    del found
    tracemalloc.start()
    read_array(saved)
    peak = tracemalloc.get_traced_memory()[1] / wanted.nbytes
    tracemalloc.stop()
    return [f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.2f}", f"{peak:.1f}"]


def main() -> None:
    flags = parser(__doc__).parse_args()
    cases = [
        ("19 digits", 10_000, "%.18e", False),
        ("4 decimals", 10_000, "%.4f", False),
        ("4 decimals", 100_000, "%.4f", False),
        ("4 decimals after commas, a header, names", 10_000, "%.4f", True),
    ]
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [f"{size:,} × {COLUMNS}, {name}", *measure(Path(folder), size, digits, german)]
            for name, size, digits, german in cases
        ]
    header = ["File", "`loadtxt`", "`read_array`", "Ratio", "Peak memory / array"]
    report("files", header, rows, flags.write)


if __name__ == "__main__":
    main()
