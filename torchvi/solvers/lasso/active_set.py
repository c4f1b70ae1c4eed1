"""The compiled active-set method for the LASSO, as a solver."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import widened
from torchvi._core.vectors import divide, dot, times
from torchvi.engine.method import Cost, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.solution import Status, has_no_answer
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.compiled import CompiledBatch, Inputs

# An operator is written out as a matrix if that has at most so many entries.
_ENTRIES = 2**22


class ActiveSet(Kernel[Lasso]):
    """Finds each sample's support column by column, and solves on it exactly.

    A step is a column that enters or leaves.
    """

    def obstacle(self, problem: Lasso, options: ResolvedOptions) -> str | None:
        like = dtype_like(problem)
        dtype = widened(torch.empty(0) if like is None else like).dtype
        if problem.regulariser.groups is not None:
            return "the active-set kernel takes neither groups nor complex data"
        if problem.noise is not None and problem.data.l2 is not None:
            return "the active-set kernel does not take noise with l2"
        if options.relative(dtype) < torch.finfo(dtype).eps:
            return "rtol is below the rounding of the answer"
        if not problem.data.can_write_out(_ENTRIES):
            return "A cannot be written out as a dense matrix"
        return None

    def cost(self, problem: Lasso) -> Cost:
        m, n = problem.data.A.shape
        support = min(m, n) / 4
        return Cost(batch_shape(problem).numel() * n * (m + support**2), 10_000)

    def solve(
        self, problem: Lasso, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        inputs = Inputs.of(problem, like)
        with torch.no_grad():
            work = CompiledBatch(problem, inputs, batch)
            x, dual, _, residual, status, steps = work.solve(start, options)
            unsolved = (status != 0) & (status != Status.NOT_FINITE.value)
            if problem.form == "radius":  # At 0 the gradient points to a column that is not in use.
                unsolved |= (inputs.level[..., 0] == 0) & (status == 0)
            scale = torch.where(unsolved, -torch.inf, torch.inf).unsqueeze(-1)

        def pullback(grad: Iterate, needed: Sequence[bool]) -> Gradients:
            return Gradients(_gradients(problem, inputs, work, grad, Inputs(*needed)))  # type: ignore[arg-type]

        return Proposal(
            Iterate(x, dual),
            steps,
            Residual(residual.unsqueeze(-1), scale),
            torch.zeros_like(residual),
            adjoint=Pullback(inputs, pullback),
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
