"""Kou, Li and Wang, "A new criterion for an inexact parallel splitting augmented Lagrangian
method"."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, dot, join, norm, positive_or, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix
from torchvi.problems.base import Iterate
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._augmented import as_penalty, checked_weight
from torchvi.solvers._coupling import bounds_rotation, measure_coupling, per_block
from torchvi.solvers._units import Rescaled, Units

# A line search that chooses its own start stays above these fractions of Remark 3.1's two terms.
_LEAST_OF_SLOPE, _LEAST_OF_PENALTY = 1e-6, 0.25


class State(NamedTuple):
    predicted: Iterate
    """ŵ, which lies in the blocks' domains, or the average of all of them so far."""
    corrected: Iterate
    """w, from which the next step starts."""
    gamma_sum: Tensor
    """Γₜ = Σ αₖ of Theorem 4.3."""
    units: Units
    beta: Tensor
    H: LinearOperator
    weighted_norms: Tensor
    """‖H‖‖Aᵢ‖²."""
    fractions: Tensor
    """The fraction of Remark 3.1's bound at which each block's next line search starts."""


class Prediction(NamedTuple):
    x: Tensor
    value: Tensor
    """f(x̂)."""
    d: Tensor
    """re − ξ, the block's part of (21)."""
    image: Tensor
    """Ae."""


class InexactPSALM(Solver[StructuredVI, State]):
    """The inexact parallel splitting augmented Lagrangian method, for any number of blocks.

        v = Σ Aᵢxᵢ − b,    λ̂ = λ − βHv                                       (15)
        x̂ᵢ = Pᵢ(xᵢ − (fᵢ(xᵢ) − Aᵢᵀλ̂) / rᵢ)                                   (16)
        dᵢ = rᵢ(xᵢ − x̂ᵢ) − (fᵢ(xᵢ) − fᵢ(x̂ᵢ)),    e = Σ Aᵢx̂ᵢ − b              (21)
        α = (⟨x − x̂, d⟩ + β⟨Hv, e⟩) / (‖d‖² + ‖e‖²)                          (23), (24)
        xᵢ ← Pᵢ(xᵢ − γα(fᵢ(x̂ᵢ) − Aᵢᵀλ̂)),    λ ← λ − γα e                     (22)

    This is the method of Kou, Li and Wang, "A new criterion for an inexact parallel splitting
    augmented Lagrangian method" (2015). A line search raises each rᵢ until an inexactness criterion
    holds, so no Lipschitz constant is needed. The correction makes the distance to the solutions
    fall. If none of beta, H and r is given, the method rescales the blocks and the constraint to
    like sizes.

    Args:
        criterion: "kou" for (17), "zhang" for (9), or "tao" for Tao and Yuan's (7). Each implies
            the one before it.
        form: the correction: 2 for (22), or 1 for (20), x ← x − γαd, which evaluates f outside the
            domains.
        beta: the penalty is βH. Like gamma, nu and mu, it is a number or `(*batch,)`.
        H: a number, the diagonal `(l,)`, or a positive definite matrix `(l, l)`, for l constraints.
            The default is I.
        gamma: the relaxation γ in (0, 2). The default is 1.5.
        nu: ν in (0, 1) of the criterion. The default is 0.95.
        mu: μ > 1, by which a line search raises r. The default is 1.8.
        r: r₀, where each line search starts: a number, or a list with one for each block. By
            default it starts just below where the last one ended, and keeps r above half the slope
            of f.
        average: whether to answer with the average of Theorem 4.3, whose gap falls as 1/t. The last
            predictor is usually far better.
        **options: those of `tv.solve`.

    Examples:
        Minimise ½‖x‖² with x₁ + x₂ = 2:

        >>> from torchvi import problems
        >>> block = problems.Block([[1.0, 1.0]], f=lambda x: x)
        >>> InexactPSALM()(problems.StructuredVI([block], 2.0)).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (StructuredVI,)
    erratic = True
    ranges: ClassVar[Mapping[str, Range]] = {
        "beta": Range(),
        "gamma": Range(0, 2),
        "nu": Range(0, 1),
        "mu": Range(1),
        "r": Range(),
    }

    def __init__(
        self,
        criterion: Literal["kou", "zhang", "tao"] = "kou",
        form: Literal[1, 2] = 2,
        beta: Value | None = None,
        H: Matrix | None = None,
        gamma: Value | None = None,
        nu: Value | None = None,
        mu: Value | None = None,
        r: Value | None = None,
        average: bool = False,
        **options: Unpack[Options],
    ) -> None:
        require_choice(criterion, "criterion", ("kou", "zhang", "tao"))
        require_choice(form, "form", (1, 2))
        beta, H = as_penalty(beta, H)
        super().__init__({"beta": beta, "gamma": gamma, "nu": nu, "mu": mu, "r": r}, options)
        self.criterion, self.form, self.H, self.average = criterion, form, H, average

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        coupling, H = measure_coupling(problem, point.x), checked_weight(self.H, problem)
        units, beta = (
            Units.equilibrated(coupling, problem.count / 2),
            torch.ones_like(coupling.beta),
        )
        if p.given("beta") or p.given("r") or self.H is not None:
            units, beta = Units.given(coupling), coupling.beta if self.H is None else beta
        w, norms = units.scaled(problem, point), units.squared_norms * H.norm(point.x).unsqueeze(-1)
        return State(w, w, torch.zeros_like(beta), units, beta, H, norms, torch.ones_like(norms))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        beta, gamma = p("beta", state.beta), p("gamma", 1.5)
        x, lam = state.corrected
        blocks = state.units.each(problem, x)
        violation = state.units.violation(problem, blocks)
        lam_hat = lam - beta * state.H.matvec(violation)  # (15)
        predictions, fractions = self._predict(problem, state, violation, lam_hat, beta, p)  # (16)
        x_hat = join([block.x for block in predictions])

        dx = join([block.d for block in predictions])  # (21)
        dlam = violation - sum(block.image for block in predictions)
        phi = dot(x - x_hat, dx) + beta * dot(state.H.matvec(violation), dlam)  # (24)
        alpha = divide(phi.clamp(min=0), square(dx) + square(dlam))  # (23)
        step = gamma * alpha
        if self.form == 1:
            x = x - step * dx  # (20)
        else:
            pairs = zip(blocks, predictions, strict=True)
            x = join(  # (22)
                [
                    it.prox(z - step * (new.value - it.rmatvec(lam_hat)), step)
                    for (it, z), new in pairs
                ]
            )

        predicted, total = Iterate(x_hat, lam_hat), state.gamma_sum + alpha
        if self.average:  # Theorem 4.3
            fraction = divide(alpha, total, 1.0)
            predicted = Iterate(*map(torch.lerp, state.predicted, predicted, (fraction, fraction)))
        corrected = Iterate(x, lam - step * dlam)
        return state._replace(
            predicted=predicted, corrected=corrected, gamma_sum=total, fractions=fractions
        )

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return state.units.unscaled(problem, state.predicted)

    def _predict(
        self,
        problem: StructuredVI,
        state: State,
        violation: Tensor,
        lam_hat: Tensor,
        beta: Tensor,
        p: Parameters,
    ) -> tuple[list[Prediction], Tensor]:
        """(16) for every block. With m blocks, c = m/2 weighs the terms in H: it is 1 in print."""
        nu, mu, c, slopes = p("nu", 0.95), p("mu", 1.8), problem.count / 2, state.units.lipschitz
        bound = positive_or((slopes + c * beta * state.weighted_norms) / nu, 1.0)  # Remark 3.1
        least = _LEAST_OF_SLOPE + _LEAST_OF_PENALTY * c * beta * state.weighted_norms / bound
        starts = per_block(p("r", state.fractions * bound), problem).split(1, -1)

        def weighted(v: Tensor) -> Tensor:
            return c * beta * state.H.matvec(v)

        def attempts(block: Rescaled, x: Tensor) -> Callable[[Tensor], tuple[Prediction, Tensor]]:
            value = block.field(x)
            gradient = value - block.rmatvec(lam_hat)

            def attempt(r: Tensor) -> tuple[Prediction, Tensor]:
                x_hat = block.prox(x - gradient / r, 1 / r)  # (16)
                e, there = x - x_hat, block.field(x_hat)
                xi, image = value - there, block.matvec(e)
                new = Prediction(x_hat, there, r * e - xi, image)
                if self.criterion == "tao":
                    return new, norm(xi + block.rmatvec(weighted(image))) <= nu * r * norm(e)  # (7)
                room = r * square(e)  # (9)
                if self.criterion == "kou":
                    rest = image - violation / (2 * c)
                    room = room + dot(rest, weighted(rest))  # (17)
                holds = dot(e, xi) + dot(image, weighted(image)) <= nu * room
                return new, holds & bounds_rotation(r, e, xi) if p.chosen("r") else holds

            return attempt

        pairs = zip(starts, state.units.each(problem, state.corrected.x), strict=True)
        found = [p.backtrack(r, mu, attempts(*block)) for r, block in pairs]
        fractions = state.fractions
        if p.chosen("r"):
            fractions = (join([r for r, _ in found]) / (mu**0.5 * bound)).maximum(least)
        return [prediction for _, prediction in found], fractions
