"""`torchvi solve`: from files of A and y to a file of x."""

import math
import sys
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torchvi._cli import plot
from torchvi._cli.outputs import require_no_input
from torchvi._cli.progress import progress
from torchvi._cli.solve_flags import parse
from torchvi._cli.solve_inputs import FILES, Arguments, read_arguments
from torchvi._core.tensors import require
from torchvi.auto.lasso import lasso
from torchvi.engine.solution import Solution, Status
from torchvi.io._write import writable, write_array

NOT_CONVERGED = 3

# Each call sets the solver up again, so only many samples are split for the sake of progress.
_LEAST_SAMPLES_A_CALL = 2000
_MOST_CALLS = 20
_MOST_ROWS_NAMED = 8

_ADVICE = {
    Status.MAX_STEPS: "reached the step limit. Raise --max_steps or --rtol",
    Status.DIVERGED: "overflowed. Scale A and y down",
    Status.NOT_FINITE: "met NaN or infinity. Check the level, or scale A and y down",
    Status.INFEASIBLE: "can be fitted by no x to within --noise. Raise it",
    Status.UNBOUNDED: "proved unbounded. Add --l2",
    Status.INACCURATE: "may be off by over 1%, as A is ill-conditioned. Lower --rtol, or add --l2",
}


def run(args: list[str]) -> None:
    """Solve, write and report. It exits with `NOT_CONVERGED` unless every sample converged."""
    flags = parse(args)
    _require_usable(flags)
    arguments = read_arguments(flags)
    solutions = _solve(arguments, flags)
    x = torch.cat([solution.x for solution in solutions])
    status = torch.cat([solution.status for solution in solutions])
    converged = status == Status.CONVERGED

    print(f"{int(converged.sum()):,} of {len(x):,} samples converged.")
    if flags.on_failure != "ignore":
        _explain(status)
    if not x.any():
        _note("every x is zero. Lower --penalty or --noise, or raise --radius.")
    if flags.on_failure == "raise" and not converged.all():
        _note("nothing was written.")
    else:
        _write(flags, arguments, solutions, x, converged)
    if not converged.all():
        sys.exit(NOT_CONVERGED)


def _require_usable(flags: Namespace) -> None:
    """Refuse an output or a device that would fail only after the work is done."""
    inputs = [(f"--{name}", getattr(flags, name)) for name in FILES if name != "init"]
    for name in ("output", "history", "plot"):
        if (path := getattr(flags, name)) is not None:
            plot.require_drawable(path) if name == "plot" else writable(path)
            require_no_input(path, f"--{name}", inputs)
    require(
        flags.history is None or Path(flags.history).resolve() != Path(flags.output).resolve(),
        "--history and --output name one file. Name two.",
    )
    try:
        torch.zeros(1, device=flags.device).tolist()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise ValueError(f"--device: cannot use {flags.device}: {cause}") from error


def _solve(arguments: Arguments, flags: Namespace) -> list[Solution]:
    options = {name: getattr(flags, name) for name in ("rtol", "atol", "max_steps")}
    options = {name: value for name, value in options.items() if value is not None}
    options |= {"history": flags.history is not None, "on_failure": "ignore"}
    total, solutions = math.prod(arguments.batch), []
    size = max(_LEAST_SAMPLES_A_CALL, math.ceil(total / _MOST_CALLS))
    with progress(total, flags.progress) as show:
        for start in range(0, total, size):
            show(start)
            try:
                solutions.append(lasso(**arguments.of(slice(start, start + size)), **options))
            except TypeError as error:  # Flags that do not go together.
                raise ValueError(error) from error
    return solutions


def _explain(status: Tensor) -> None:
    for kind, advice in _ADVICE.items():
        if rows := [str(k + 1) for k in (status == kind).nonzero().flatten().tolist()]:
            named = ", ".join(rows[:_MOST_ROWS_NAMED] + ["..."] * (len(rows) > _MOST_ROWS_NAMED))
            _note(f"{len(rows):,} sample(s) ({named}, counted from 1) {advice}.")


def _write(
    flags: Namespace, arguments: Arguments, solutions: list[Solution], x: Tensor, converged: Tensor
) -> None:
    is_table = Path(flags.output).suffix.lower() == ".csv"
    write_array(flags.output, x if is_table else x.unflatten(0, arguments.batch))
    print(f"Signals: {flags.output} ({len(x):,} of length {x.shape[1]:,})")
    if flags.history is not None:
        write_array(flags.history, _history(solutions))
        print(f"History: {flags.history}")
    if flags.plot is not None:
        x = x[: plot.SAMPLES_DRAWN]
        plot.draw(flags.plot, arguments.per_sample["y"], arguments.times_A(x), x, converged)
        print(f"Plot: {flags.plot}")


def _history(solutions: list[Solution]) -> Tensor:
    """The residuals after each step. A sample that has finished repeats its last."""
    parts = [(s.history, s.residual[:, None]) for s in solutions if s.history is not None]
    steps = max(1, *(history.shape[1] for history, _ in parts))
    return torch.cat([torch.cat([h, last.expand(-1, steps - h.shape[1])], 1) for h, last in parts])


def _note(message: str) -> None:
    print(f"torchvi: {message}", file=sys.stderr)
