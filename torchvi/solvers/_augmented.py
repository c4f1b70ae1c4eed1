"""What the augmented Lagrangian methods share: the penalty βH, and their subproblems."""

from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import Value, as_tensor, concrete, require, require_count
from torchvi._core.vectors import divide, dot, norm, positive_or, square
from torchvi.engine.parameters import Parameters
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator, is_operator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._coupling import measure_coupling
from torchvi.solvers._step_size import MONOTONE, FunctionPair, Operand, StepSize, forward_backward


def as_penalty(beta: Value | None, H: Matrix | None) -> tuple[Value | None, LinearOperator | None]:
    """Check a penalty βH. H is None, a number, the diagonal, or a positive definite matrix."""
    if isinstance(H, Real):
        if beta is not None:
            raise ValueError("H is a number, and so is beta. Give their product as either one.")
        return float(H), None
    if H is None:
        return beta, None
    advice = "H must be symmetric and positive definite"
    if not (isinstance(H, LinearOperator) or is_operator(H)) and as_tensor(H, "H").ndim == 1:
        require(as_tensor(H, "H") > 0, f"{advice}, but its diagonal has an entry that is not > 0.")
        return beta, Diagonal(H)
    if (operator := as_operator(H, "H")).shape[0] != operator.shape[1]:
        raise ValueError(f"{advice}, but has shape {operator.shape}.")
    if isinstance(operator, Dense) and concrete(matrix := operator.to_dense().detach()):
        symmetric = (matrix - matrix.mT).abs() <= 1e-5 * matrix.abs().amax((-2, -1), keepdim=True)
        require(symmetric.all() & (torch.linalg.cholesky_ex(matrix).info == 0), f"{advice}.")
    return beta, operator


def checked_weight(H: LinearOperator | None, problem: StructuredVI) -> LinearOperator:
    """H, checked against a problem. None stands for the identity."""
    if H is not None and H.shape[0] != problem.multipliers:
        raise ValueError(
            f"H has shape {H.shape}, but this problem has {problem.multipliers} constraints in its "
            "structured form. Give H a row for each, or give one number."
        )
    return Identity(problem.multipliers) if H is None else H


class Inner(NamedTuple):
    """The iteration that solves a subproblem: He's projection and contraction method."""

    rtol: float
    steps: int

    @classmethod
    def of(cls, rtol: float, steps: int) -> "Inner":
        if not (isinstance(rtol, Real) and 0 <= rtol < 1):
            raise ValueError(f"inner_rtol must be a number in [0, 1), but got {rtol!r}.")
        require_count(steps, "inner_steps")
        return cls(rtol, steps)

    def run(
        self, operand: Operand, z: Tensor, step_size: StepSize, p: Parameters
    ) -> tuple[Tensor, StepSize]:
        """Go on from z until each sample's residual has fallen by `rtol`, or the steps run out."""
        running, goal = torch.ones_like(z[..., :1], dtype=torch.bool), None
        readable = p.can_read(z)
        for _ in range(self.steps):
            value = operand.field(z)
            y = forward_backward(operand, p, step_size, MONOTONE, z, value)
            e, trial_value = z - y.x, y.value()
            d = e - y.step * (value - trial_value)
            # The step's test keeps this ratio within these limits, unless e is all rounding.
            length = y.step * divide(dot(e, d), square(d), 1.0).clamp(0.5, 5.0)
            z = torch.where(running, operand.prox(z - length * trial_value, length), z)
            step_size = step_size._replace(
                step=torch.where(running, y.step_size.step, step_size.step)
            )
            with torch.no_grad():
                goal = self.rtol * norm(e) / y.step if goal is None else goal
                rounding = 4 * torch.finfo(z.dtype).eps * norm(z)
                running = running & (norm(e) > (goal * y.step).maximum(rounding))
            if readable and not running.any():
                break
        return z, step_size


class Subproblems(NamedTuple):
    """What a method remembers of its blocks' subproblems. Lists have one entry for each block."""

    beta: Tensor
    """The default penalty."""
    H: LinearOperator
    slopes: list[Tensor]
    weighted_norms: list[Tensor]
    """‖H‖‖Aᵢ‖²."""
    fractions: list[Tensor]
    """The multiple of the step for those constants that a line search last chose."""

    @classmethod
    def of(cls, problem: StructuredVI, x: Tensor, given: LinearOperator | None) -> "Subproblems":
        coupling, H = measure_coupling(problem, x), checked_weight(given, problem)
        one = torch.ones_like(x[..., :1])
        beta, weighted_norms = (
            coupling.beta if given is None else one,
            coupling.squared_norms * H.norm(x)[..., None],
        )
        slopes = list(coupling.lipschitz.split(1, -1))
        return cls(beta, H, slopes, list(weighted_norms.split(1, -1)), [one] * len(slopes))

    def solve(
        self,
        i: int,
        block: Block,
        z: Tensor,
        multiplier: Tensor,
        weight: Tensor,
        inner: Inner,
        p: Parameters,
    ) -> tuple[Tensor, "Subproblems"]:
        """Solve the VI of z ↦ f(z) − Aᵀ(multiplier − weight · HAz) on block i, from z."""
        A, step = block.A, 1 / positive_or(self.slopes[i] + weight * self.weighted_norms[i], 1.0)

        def field(z: Tensor) -> Tensor:
            return block.field(z) - A.rmatvec(multiplier - weight * self.H.matvec(A.matvec(z)))

        if block.f is None and isinstance(A, Identity) and isinstance(self.H, Identity):
            return block.prox(z - step * field(z), step), self
        step = MONOTONE.usual * step
        step_size = StepSize(self.fractions[i] * step, None, block.lipschitz(z) is None)
        z, step_size = inner.run(FunctionPair(field, block.prox), z, step_size, p)
        fractions = [
            *self.fractions[:i],
            (step_size.step / step).detach(),
            *self.fractions[i + 1 :],
        ]
        return z, self._replace(fractions=fractions)
