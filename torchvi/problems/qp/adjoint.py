"""The linear solve of the backward pass: a quadratic program on the active set."""

from dataclasses import dataclass

from torch import Tensor

from torchvi._core.vectors import join, norm
from torchvi.problems.qp.balanced import BalancedQP
from torchvi.problems.qp.kkt import Active


@dataclass
class AdjointInverse:
    """The inverse of the transposed Jacobian of `QP.condition`, by a factorisation in float64.

    That matrix is [P/ratio Cᵀ; C 0] on the free variables and active rows, and the identity on the
    others, which those feed into.
    """

    problem: BalancedQP
    active: Active
    ratio: Tensor

    def __call__(self, right: Tensor) -> Tensor:
        P, C = self.problem.system.P, self.problem.system.C
        wide, ratio = right.double(), self.ratio.double()
        f, g = wide.split(C.shape[::-1], -1)
        x, y = self.problem.factor_on(self.active, ratio)(f * ratio, g)
        y = y / -ratio
        rest = wide - join([C.rmatvec(y).addcdiv(P.matvec(x), ratio), C.matvec(x)])
        solved = join([~self.active.fixed, self.active.rows])
        answer = join([x, y]).where(solved, rest)
        # With no solution, the regularised factor gives a long vector that gains nothing.
        return answer.where(norm(rest * solved) < 0.01 * norm(wide), 0.0).to(right.dtype)
