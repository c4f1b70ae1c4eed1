"""The compiled active-set method for the LASSO, as a solver."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import widened
from torchvi._core.vectors import divide, dot, times
from torchvi.engine.direct import DirectResult, DirectSolver
from torchvi.engine.options import Options
from torchvi.engine.solution import has_no_answer
from torchvi.engine.solver import Solver
from torchvi.engine.stopping import RUNNING, Termination
from torchvi.problems.base import Iterate
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.compiled import CompiledBatch, Inputs


class ActiveSet(DirectSolver[Lasso]):
    """Finds each sample's support column by column, and solves on it exactly.

    A step is a column that enters or leaves. A sample has converged when its optimality conditions
    hold to the rounding of float64, which is stricter than the problem's duality gap.

    Args:
        fallback: makes the solver for the samples that this one cannot finish.
    """

    takes = (Lasso,)

    def __init__(
        self, fallback: Callable[[Lasso, Options], Solver[Any, Any]], options: Options
    ) -> None:
        super().__init__(options)
        self.make_fallback = fallback

    def fallback(self, problem: Lasso, options: Options) -> Solver[Any, Any]:
        return self.make_fallback(problem, options)

    def solve(self, problem: Lasso, start: Iterate | None, like: Tensor) -> DirectResult:
        like = widened(like)
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        inputs = Inputs.of(problem, like)
        with torch.no_grad():
            work = CompiledBatch(problem, inputs, batch)
            x, dual, _, residual, status, steps = work.solve(start, self.options)
            if problem.form == "radius":  # At 0 the gradient points to a column that is not in use.
                status = status.masked_fill((inputs.level[..., 0] == 0) & (status == 0), RUNNING)

        def pullback(grad: Iterate, needed: Sequence[bool]) -> Sequence[Tensor | None]:
            return _gradients(problem, inputs, work, grad, Inputs(*needed))  # type: ignore[arg-type]

        return DirectResult(
            Iterate(x, dual), Termination(status, residual), steps, inputs, pullback
        )


def _gradients(
    problem: Lasso, inputs: Inputs, work: CompiledBatch, grad: Iterate, needed: Inputs
) -> list[Tensor | None]:
    """Differentiate Aᵀω(y − Ax) − l2 · x = λ · weights · signs, with the level's own equation."""
    x, dual, penalty, _, status, _ = work.results
    on_x = needed.A or needed.weights or needed.l2
    v, image, r, mu, by_level = work.adjoints(
        grad.x, bool(on_x), bool(needed.A or needed.row_weights)
    )
    mu, penalty, rows = mu.unsqueeze(-1), penalty.unsqueeze(-1).to(x.dtype), inputs.row_weights
    if (lost := has_no_answer(status).unsqueeze(-1)).any():
        x, dual, rows = (torch.where(lost, 0.0, t) for t in (x, dual, rows))
    by_y = rows * image
    if problem.form == "noise":
        by_y = torch.addcmul(by_y, mu, dual)
    grads: dict[str, Tensor] = {"y": by_y, "level": by_level.unsqueeze(-1)}
    if needed.A:
        grads["A"] = _outer(rows * r, v, inputs.A) - _outer(by_y, x, inputs.A)
    if needed.weights:
        grads["weights"] = -penalty * v * x.sign()
        if problem.form == "radius":
            grads["weights"] -= mu * x.abs()
    if needed.l2:
        grads["l2"] = -dot(v, x)
    if needed.row_weights:
        grads["row_weights"] = image * r
        if problem.form == "noise":
            grads["row_weights"] += divide(mu, 2 * penalty) * r * r
    return [grads[name] if need else None for name, need in needed._asdict().items()]


def _outer(left: Tensor, right: Tensor, A: Tensor) -> Tensor:
    """left · rightᵀ for each sample, summed if they all share A."""
    if A.ndim > 2:
        return left.unsqueeze(-1) * right.unsqueeze(-2)
    return times(right.reshape(-1, A.shape[1]).mT, left.reshape(-1, A.shape[0]).mT)
