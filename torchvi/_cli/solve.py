"""`torchvi solve`: from files of A and y to a file of x."""

import math
import os
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchvi._cli.progress import progress
from torchvi._cli.solve_flags import parse
from torchvi._cli.solve_inputs import FILES, Arguments, read_arguments
from torchvi._core.atomic import whole_file
from torchvi._core.extras import require_extra
from torchvi._core.tensors import require, require_choice
from torchvi.auto.lasso import lasso
from torchvi.engine.solution import Solution, Status
from torchvi.io._write import require_no_input, writable, write_array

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

_SAMPLES_DRAWN = 3


def run(args: list[str]) -> None:
    """Solve, write and report. It exits with `NOT_CONVERGED` unless every sample converged."""
    flags = parse(args)
    _require_usable(flags)
    arguments = read_arguments(flags)
    solutions = _solve(arguments, flags)
    x = torch.cat([solution.x for solution in solutions])
    status = torch.cat([solution.status.expand(len(solution.x)) for solution in solutions])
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
            _require_drawable(path) if name == "plot" else writable(path)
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
    size = total if flags.joint else max(_LEAST_SAMPLES_A_CALL, math.ceil(total / _MOST_CALLS))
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
        x = x[:_SAMPLES_DRAWN]
        _draw(flags.plot, arguments.per_sample["y"], arguments.times_A(x), x, converged)
        print(f"Plot: {flags.plot}")


def _history(solutions: list[Solution]) -> Tensor:
    """The residuals after each step. A sample that has finished repeats its last."""
    parts = [
        (torch.atleast_2d(s.history), s.residual.reshape(-1, 1))
        for s in solutions
        if s.history is not None
    ]
    steps = max(1, *(history.shape[1] for history, _ in parts))
    return torch.cat([torch.cat([h, last.expand(-1, steps - h.shape[1])], 1) for h, last in parts])


def _note(message: str) -> None:
    print(f"torchvi: {message}", file=sys.stderr)


def _require_drawable(path: str) -> None:
    """Raise unless `_draw` can write a file of this kind."""
    require_extra("--plot", "matplotlib")
    require_choice(Path(path).suffix.lower(), "the suffix of --plot", (".png", ".pdf", ".svg"))


def _draw(path: str, y: Tensor, fitted: Tensor, x: Tensor, converged: Tensor) -> None:
    """Draw each sample's y and Ax beside its x. Complex entries are drawn by their modulus."""
    from matplotlib.figure import Figure

    figure = Figure((11, 0.5 + 2.2 * len(x)), layout="constrained")
    for k, (left, right) in enumerate(figure.subplots(len(x), 2, squeeze=False)):
        measured, fit, signal = (
            (v[k].abs() if v.is_complex() else v[k]).numpy(force=True) for v in (y, fitted, x)
        )
        left.plot(measured, ".", color="0.35", markersize=4, label="y")
        left.plot(fit, color="C1", linewidth=1, label="Ax")
        left.set_title(f"Sample {k + 1}" + ("" if converged[k] else ", not converged"), loc="left")
        (support,) = np.nonzero(signal)
        right.axhline(0, color="0.7", linewidth=0.8)
        right.vlines(support, 0, signal[support], color="C0")
        right.plot(support, signal[support], ".", color="C0")
        right.set_xlim(-1, len(signal))
        right.set_title(f"x: {len(support):,} of {len(signal):,} entries are not zero", loc="left")
    left.set_xlabel("Measurement")
    right.set_xlabel("Entry")
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper left", ncols=2)
    with whole_file(os.path.expanduser(path)) as partial:
        figure.savefig(partial, dpi=120)
