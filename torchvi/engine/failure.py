"""Telling the user which samples failed, and what to try."""

from collections.abc import Sequence

from torchvi._core.errors import name_samples, warn
from torchvi.engine.solution import Solution, Status


class ConvergenceError(RuntimeError):
    """Raised in place of a `ConvergenceWarning` under `on_failure="raise"`.

    Examples:
        >>> import torchvi as tv
        >>> try:
        ...     tv.qp(1.0, [0.0], G=[[1.0]], h=0.0, lb=1.0, on_failure="raise")  # x ≤ 0 and x ≥ 1.
        ... except ConvergenceError as error:
        ...     print(tv.Status(int(error.solution.status)).name)
        INFEASIBLE
    """

    solution: Solution | None = None
    """All that the solve found, or None if it was the backward pass that failed."""


_ADVICE = {
    Status.MAX_STEPS: (
        "reached the step limit, with a residual of up to {residual:.1e}. Raise max_steps, loosen "
        "rtol, use float64 or bring variables and constraints to like scales. Check that the "
        "problem is convex, or f monotone, and has a solution"
    ),
    Status.DIVERGED: (
        "diverged. Check that f is monotone. If f is defined only on the domain, use tv.solve; "
        "if you set a step size, leave it to the solver"
    ),
    Status.NOT_FINITE: (
        "met NaN or infinity at the start. Check the data, or pass an init at which f is finite"
    ),
    Status.INACCURATE: (
        "met the tolerance, but the problem is so ill-conditioned that x may still be off by over "
        "1%. Use float64 with a smaller rtol, or bring the variables to like scales. If the "
        "solution is not unique, x may be as good as any: a small strongly convex term picks one"
    ),
    Status.INFEASIBLE: "proved infeasible: no point meets all the constraints. Loosen one",
    Status.UNBOUNDED: "proved unbounded. Bound the domain, or add a strongly convex term",
}


def describe(solution: Solution, solver: str, remarks: Sequence[str] = ()) -> str | None:
    """One message for all the samples that failed, or None if none did."""
    if not solution.status.any():
        return None
    lines = [f"{solver} did not converge:"]
    for status, advice in _ADVICE.items():
        if (mask := solution.status == status).any():
            worst = solution.residual[mask].max()
            lines.append(f"- {name_samples(mask)} {advice.format(residual=worst)}.")
    lines += remarks
    return "\n".join([*lines, "Solution.status tells them apart; on_failure='ignore' mutes this."])


def report(on_failure: str, message: str, solution: Solution | None = None) -> None:
    """Warn, raise or keep quiet, as the option `on_failure` asks."""
    if on_failure == "warn":
        warn(message)
    elif on_failure == "raise":
        error = ConvergenceError(message)
        error.solution = solution
        raise error
