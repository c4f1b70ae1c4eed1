"""The flags of `torchvi solve`."""

import argparse
from typing import Any, NoReturn

_EPILOG = """\
example:
  torchvi solve --A A.csv --y y.csv --penalty 0.1 --positive --output x.csv --plot x.png

A FILE is .csv, .tsv, .txt, .npy, .npz, .pt, .mat, .h5 or .mtx, with one sample a row.
A LEVEL is a number, or a file with one for each sample.
A path may end in a colon and options, joined by commas:
  data.mat:Y            the array named Y
  y.csv:header=yes|no   whether the first row of numbers names the columns
  y.csv:labels=N        how many columns on the left label the rows
  y.csv:skip=N          lines to pass over at the top
  y.csv:decimal=comma   or point
  y.csv:samples=columns each column is a sample

The exit status is 0 if every sample converged, 3 if some did not, and 1 for faulty input."""


class _SolveParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See torchvi solve --help.")


def parse(args: list[str]) -> argparse.Namespace:
    """The flags, by the names of `lasso`'s arguments. Those left out are None."""
    parser = _SolveParser(
        prog="torchvi solve",
        usage="%(prog)s --A FILE --y FILE --penalty|--radius|--noise LEVEL --output FILE [options]",
        description="Recover a sparse x from y = Ax + noise, for each row of y.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )

    def add(name: str, metavar: str | None, about: str, **settings: Any) -> None:
        if metavar is not None:
            settings["metavar"] = metavar
        group.add_argument(f"--{name}", help=about, **settings)

    group: Any = parser.add_argument_group("files")
    add("A", "FILE", "the matrix, of shape (m, n), or one for each sample", required=True)
    add("y", "FILE", "the measurements, m to a row", required=True)
    add("output", "FILE", "where x goes: .csv, .npy, .npz, .pt, .mat or .h5", required=True)
    add("plot", "FILE", "a picture of the first samples: .png, .pdf or .svg")
    add("history", "FILE", "where each sample's residual after each step goes")

    group = parser.add_argument_group("the level: one of").add_mutually_exclusive_group(
        required=True
    )
    add("penalty", "LEVEL", "minimise |Ax - y|^2 / 2 + LEVEL |x|_1")
    add("radius", "LEVEL", "minimise |Ax - y| over |x|_1 <= LEVEL")
    add("noise", "LEVEL", "minimise |x|_1 over |Ax - y| <= LEVEL; 0 for exact data")

    group = parser.add_argument_group("the model")
    add("positive", None, "keep x >= 0", action="store_true", default=None)
    add("l2", "LEVEL", "add LEVEL |x|^2 / 2")
    add("groups", "SIZES", "entries that are zero together: as in 3,3,4, or a file of sizes")
    add("weights", "FILE", "a factor for each entry or group; 0 frees it, inf excludes it")
    add("row_weights", "FILE", "a factor for each measurement; 0 leaves it out, even a NaN")
    add("transform", "FILE", "a matrix D, so that the norm is |Dx|_1; it needs --penalty")
    add("joint", None, "all the samples share one support", action="store_true", default=None)

    group = parser.add_argument_group("the solver")
    add("init", "FILE", "a starting point")
    add("rtol", "NUMBER", "the relative tolerance (1e-8, or 1e-5 in float32)", type=float)
    add("atol", "NUMBER", "the absolute tolerance (0)", type=float)
    add("max_steps", "N", "the step limit (10000)", type=int)
    about = "if a sample fails: say why (warn), write nothing (raise), or only count it (ignore)"
    add("on_failure", "WHAT", about, choices=("warn", "raise", "ignore"), default="warn")
    about = "float64 (the default) or float32"
    add("dtype", "TYPE", about, choices=("float32", "float64"), default="float64")
    add("device", "NAME", "as torch names it (cpu)", default="cpu")
    about = "whether long work shows its progress (it does)"
    add("progress", None, about, action=argparse.BooleanOptionalAction, default=True)
    return parser.parse_args(args)
