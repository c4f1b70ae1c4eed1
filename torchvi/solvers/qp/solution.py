"""The answer to a quadratic program, with its multipliers by name."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchvi._core.batching import mask_samples
from torchvi._core.tensors import concrete, full_precision, widened
from torchvi.engine.solution import Solution, has_no_answer
from torchvi.problems.qp.problem import QP


@dataclass(frozen=True, eq=False, kw_only=True)
class QPSolution(Solution):
    """A `Solution` whose multipliers have names: Px + q = Aᵀ·equality + Gᵀ·inequality + bound.

    Each is the derivative of the optimal value in its constraint's right side. `multiplier` is the
    first two joined.

    Examples:
        >>> import torchvi as tv
        >>> solution = tv.qp(1.0, [-3.0], G=[[1.0]], h=1.0)
        >>> solution.x, solution.inequality
        (tensor([1.]), tensor([-2.]))
    """

    equality: Tensor = field(repr=False)
    """The multipliers of Ax = b, `(*batch, p)`."""
    inequality: Tensor = field(repr=False)
    """Those of Gx ≤ h, `(*batch, m)`. They are at most 0."""
    bound: Tensor = field(repr=False)
    """Those of the bounds, `(*batch, n)`: at least 0 on lb, at most 0 on ub, and 0 between."""


def with_named_multipliers(problem: QP, solution: Solution) -> QPSolution:
    """The solution as a `QPSolution`. Samples that have no answer have zeros for multipliers."""
    if solution.multiplier is not None and (not concrete(solution.status) or solution.status.any()):
        lost = has_no_answer(solution.status).unsqueeze(-1)
        solution = replace(solution, multiplier=solution.multiplier.masked_fill(lost, 0.0))
    x = solution.x
    y = x[..., :0] if solution.multiplier is None else solution.multiplier
    equality, inequality = y.split_with_sizes(problem.matrices.heights, -1)
    if problem.boxed:
        with full_precision(x.device):
            bound = _reduced_gradient(problem, widened(x), widened(y), solution.status).to(x.dtype)
    else:
        bound = torch.zeros_like(x)
    return QPSolution(**vars(solution), equality=equality, inequality=inequality, bound=bound)


def _reduced_gradient(problem: QP, x: Tensor, y: Tensor, status: Tensor) -> Tensor:
    """Px + q − Cᵀy, or zero for the samples that have no answer."""
    lost = has_no_answer(status).unsqueeze(-1) if not concrete(status) or status.any() else None
    if lost is not None:  # They must not reach the gradient of a shared matrix.
        problem, x = mask_samples(problem, lost.squeeze(-1)), x.masked_fill(lost, 0.0)
    matrices = problem.matrices
    reduced = matrices.hessian_product(x) + problem.read("q", x) - matrices.rmatvec(y)
    return reduced if lost is None else reduced.masked_fill(lost, 0.0)
