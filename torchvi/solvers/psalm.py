"""He's parallel splitting augmented Lagrangian method, as (3)–(4) of Kou, Li and Wang."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import divide, dot, join
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.operators.convert import Matrix
from torchvi.problems.base import Iterate
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._augmented import Inner, Subproblems, as_penalty


class State(NamedTuple):
    x: Tensor
    """The predictor x̃."""
    multiplier: Tensor
    """The predictor λ̃."""
    images: list[Tensor]
    """Aᵢxᵢ at the corrected point, which is all of its x that the next step reads."""
    lam: Tensor
    """λ at the corrected point."""
    subproblems: Subproblems


class PSALM(Solver[StructuredVI, State]):
    """He's parallel splitting augmented Lagrangian method.

        x̃ᵢ = the solution z of the VI of fᵢ(z) − Aᵢᵀ(λ − βH(Σ Aⱼxⱼ − b + κAᵢ(z − xᵢ)))
        λ̃ = λ − βH(Σ Aᵢx̃ᵢ − b)
        w ← w − γα(w − w̃),    for w = (x, λ)

    This is (3)–(4) of Kou, Li and Wang, "A new criterion for an inexact parallel splitting
    augmented Lagrangian method" (2015). The blocks are solved in parallel. α brings w nearest to
    the solutions in the norm of diag(κAᵢᵀHAᵢ, H⁻¹). Up to three blocks κ is 1, and for m > 3 it is
    m/3.

    Args:
        beta: the penalty is βH. It is a number or `(*batch,)`. The default balances the constraint
            against f.
        H: a number, the diagonal `(l,)`, or a positive definite matrix `(l, l)`, for l constraints.
            The default is I.
        gamma: the relaxation γ in (0, 2), a number or `(*batch,)`. The default is 1.5.
        inner_rtol: a subproblem is solved until its residual has fallen by this factor. It starts
            from its last solution, so its error vanishes as the method converges.
        inner_steps: the most steps that one subproblem gets.
        **options: those of `tv.solve`.

    Examples:
        Minimise ½‖x‖² with x₁ + x₂ = 2:

        >>> from torchvi import problems
        >>> block = problems.Block([[1.0, 1.0]], f=lambda x: x)
        >>> PSALM()(problems.StructuredVI([block], 2.0)).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (StructuredVI,)
    erratic = True
    ranges: ClassVar[Mapping[str, Range]] = {"beta": Range(), "gamma": Range(0, 2)}
    check_every = 5

    def __init__(
        self,
        beta: Value | None = None,
        H: Matrix | None = None,
        gamma: Value | None = None,
        inner_rtol: float = 1e-2,
        inner_steps: int = 100,
        **options: Unpack[Options],
    ) -> None:
        beta, H = as_penalty(beta, H)
        super().__init__({"beta": beta, "gamma": gamma}, options)
        self.H, self.inner = H, Inner.of(inner_rtol, inner_steps)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        subproblems = Subproblems.of(problem, point.x, self.H)
        return State(*point, problem.images(point.x), point.multiplier, subproblems)

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        subproblems, kappa = state.subproblems, max(1.0, problem.count / 3)
        beta, gamma, H = p("beta", subproblems.beta), p("gamma", 1.5), subproblems.H.matvec
        violation, parts = problem.violation(state.images), list(problem.parts(state.x))
        for i, (block, image) in enumerate(zip(problem.blocks, state.images, strict=True)):
            shifted, weight = state.lam - beta * H(violation - kappa * image), kappa * beta
            parts[i], subproblems = subproblems.solve(
                i, block, parts[i], shifted, weight, self.inner, p
            )  # (3)
        images = problem.images(x := join(parts))
        violation_tilde = problem.violation(images)
        dlam = beta * H(violation_tilde)

        moves = torch.stack([a - b for a, b in zip(state.images, images, strict=True)])
        size = kappa * beta * dot(moves, H(moves)).sum(0) + dot(dlam, violation_tilde)
        step = gamma * (1 + divide(dot(dlam, moves.sum(0)), size))
        images = [image - step * move for image, move in zip(state.images, moves, strict=True)]
        return State(x, state.lam - dlam, images, state.lam - step * dlam, subproblems)
