"""He and Xu, "A projection-based splitting method for structured variational inequalities"."""

from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, dot, join, norm, positive_or
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._coupling import Coupling, bounds_rotation, measure_coupling, per_block

# A line search tries a smaller r during its first steps only, so that the norm in which
# Theorem 4.4 contracts changes finitely often.
_SHRINKING_STEPS = 200
_SHRINK, _LEAST_FRACTION = 0.8, 1e-6
GAMMA, NU = 1.5, 0.95
"""The default γ and ν."""


class State(NamedTuple):
    x: Tensor
    """The predictor x̃, which lies in the blocks' domains."""
    multiplier: Tensor
    """The predictor λ̃."""
    corrected: Iterate
    """u = (x, λ), from which the next step starts. It may lie outside the domains."""
    coupling: Coupling
    fractions: Tensor
    """The fraction of Remark 3.2's bound that each block's line search last accepted as r."""

    @classmethod
    def of_unit_block(cls, point: Iterate) -> "State":
        """The first state for one block with no f and ‖A‖ ≤ 1, which needs no measuring."""
        zero, one = point.x.new_zeros(1), point.x.new_ones(1)
        return cls(*point, point, Coupling(zero, one, zero, known=(True,), beta=one), fractions=one)


class Prediction(NamedTuple):
    x: Tensor
    image: Tensor
    change: Tensor | None
    """φᵢ = fᵢ(xᵢ) − fᵢ(x̃ᵢ), or None for a block with no f."""
    r: Tensor


class ProjSM(Solver[StructuredVI, State]):
    """The projection-based splitting method, for any number of blocks.

        v = Σ Aᵢxᵢ − b,    λ̂ = λ − βv                                        (3.2a)
        x̃ᵢ = Pᵢ(xᵢ − (fᵢ(xᵢ) − Aᵢᵀλ̂) / rᵢ)                                   (3.2b)
        ṽ = Σ Aᵢx̃ᵢ − b,    λ̃ = λ − βṽ                                        (3.2c)
        dᵢ = xᵢ − x̃ᵢ − (fᵢ(xᵢ) − fᵢ(x̃ᵢ)) / rᵢ                                (3.4c)
        α = (Σ rᵢ⟨xᵢ − x̃ᵢ, dᵢ⟩ + β⟨ṽ, v⟩) / (Σ rᵢ‖dᵢ‖² + β‖ṽ‖²)              (3.4b)
        xᵢ ← xᵢ − γα dᵢ,    λ ← λ − γα βṽ                                    (3.4a)

    This is the method of He and Xu, "A projection-based splitting method for structured variational
    inequalities" (2014). The blocks are predicted in parallel, and the answer is (x̃, λ̃). The
    correction makes the distance to the solutions fall at every step (Theorem 4.4). The corrected
    point can leave the domains, so f must be defined outside them too.

    Args:
        beta: the penalty β > 0. The default balances the constraint against f. Like gamma and nu,
            it is a number or `(*batch,)`.
        gamma: the relaxation γ in (0, 2). The default is 1.5.
        nu: ν in (0, 1) of condition (3.3). The default is 0.95.
        r: the inverse step size: a number, `(*batch,)`, a list with one for each block, or "search"
            for a line search on (3.3), which also keeps r above half the slope of f along the step.
            The default is the bound of Remark 3.2 for a block whose f has a known Lipschitz
            constant, and the line search for any other.
        correction: 1 for (3.4), or 2 for (3.5).
        **options: those of `tv.solve`.

    Examples:
        Minimise ½‖x‖² with x₁ + x₂ = 2:

        >>> from torchvi import problems
        >>> block = problems.Block([[1.0, 1.0]], f=lambda x: x)
        >>> ProjSM()(problems.StructuredVI([block], 2.0)).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (StructuredVI,)
    erratic = True
    distributed = True
    ranges: ClassVar[Mapping[str, Range]] = {
        "beta": Range(),
        "gamma": Range(0, 2),
        "nu": Range(0, 1),
        "r": Range(),
    }

    def __init__(
        self,
        beta: Value | None = None,
        gamma: Value | None = None,
        nu: Value | None = None,
        r: Value | Literal["search"] | None = None,
        correction: Literal[1, 2] = 1,
        **options: Unpack[Options],
    ) -> None:
        require_choice(correction, "correction", (1, 2))
        if isinstance(r, str):
            require_choice(r, "r, as a string,", ("search",))
        given_r = None if isinstance(r, str) else r
        super().__init__({"beta": beta, "gamma": gamma, "nu": nu, "r": given_r}, options)
        self.correction, self.search = correction, isinstance(r, str)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        coupling = measure_coupling(problem, point.x)
        lipschitz, squared_norms = coupling.lipschitz, coupling.squared_norms
        beta = coupling.beta * 4 / (problem.count + 2)
        if self.correction == 2:  # It measures x and λ in one norm, so it wants r near 1/β.
            L, size = (problem.total(t.sum(-1, keepdim=True)) for t in (lipschitz, squared_norms))
            beta = divide(2.0, L + (L**2 + (problem.count + 2) * size + 1e-30).sqrt(), 1.0)
        if p.given("r"):  # The largest β for which that r meets the bound.
            r = per_block(p.settings.read("r", point.x), problem)
            room = divide(p("nu", NU) * r - coupling.known_lipschitz, squared_norms, torch.inf)
            least = -problem.largest(-room.amin(-1, keepdim=True))
            beta = positive_or(least * 4 / (problem.count + 2), beta)
        # Any r suits a block with a constant f and A = 0. This makes it 1.
        lipschitz = torch.where(lipschitz + squared_norms > 0, lipschitz, NU)
        coupling = coupling._replace(lipschitz=lipschitz, beta=beta)
        return State(*point, point, coupling, torch.ones_like(squared_norms))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        beta, gamma = p("beta", state.coupling.beta), p("gamma", GAMMA)
        x, lam = state.corrected
        images = problem.images(x)
        violation = problem.violation(images)
        lam_hat = torch.addcmul(lam, beta, violation, value=-1)  # (3.2a)
        predictions, fractions = self._predict(problem, state, images, lam_hat, beta, p)  # (3.2b)
        x_tilde, r, change = _joined(predictions)
        violation_tilde = problem.violation([block.image for block in predictions])
        dlam, mdlam = beta * violation_tilde, violation_tilde
        lam_tilde = lam - dlam  # (3.2c)

        e = x - x_tilde
        dx = e if change is None else torch.addcdiv(e, change, r, value=-1)  # (3.4c)
        mdx = r * dx
        phi = dot(e, mdx)
        if self.correction == 2:
            dx, dlam = mdx, mdlam  # (3.5c)
        size = phi if dx is e else dot(dx, mdx)
        if problem.distributed:
            phi, size = problem.total(join([phi, size])).split(1, -1)
        phi = torch.addcmul(phi, beta, dot(violation_tilde, violation))  # (3.4d), λ terms joined
        size = (size + dot(dlam, mdlam)).clamp(min=torch.finfo(x.dtype).tiny)  # 0 at a solution
        step = gamma * (phi / size)  # γα, with (3.4b) or (3.5b)
        x, lam = torch.addcmul(x, step, dx, value=-1), torch.addcmul(lam, step, dlam, value=-1)
        return State(
            x_tilde, lam_tilde, Iterate(x, lam), state.coupling, fractions
        )  # (3.4a), (3.5a)

    def _predict(
        self,
        problem: StructuredVI,
        state: State,
        images: list[Tensor],
        lam_hat: Tensor,
        beta: Tensor,
        p: Parameters,
    ) -> tuple[list[Prediction], Tensor]:
        """(3.2b) for every block, with r from Remark 3.2."""
        nu, weight, coupling = p("nu", NU), (problem.count + 2) / 4, state.coupling
        bound = torch.addcmul(coupling.lipschitz, beta, coupling.squared_norms, value=weight) / nu
        least = None
        if p.index == 0 and p.given("r"):
            least = coupling.known_lipschitz + weight * beta * coupling.squared_norms
        rs = per_block(p("r", bound, above=least), problem).split(1, -1)
        fractions = list(state.fractions.split(1, -1))

        def predict(i: int, block: Block, x: Tensor) -> Prediction:
            value, direction = None, block.A.rmatvec(lam_hat)
            if block.f is not None:
                value = block.field(x)
                direction = direction - value

            def at(r: Tensor) -> Prediction:
                step = r.reciprocal()
                new = block.prox(torch.addcmul(x, step, direction), step)
                change = None if value is None else value - block.field(new)
                return Prediction(new, block.A.matvec(new), change, r)

            def attempt(fraction: Tensor) -> tuple[Prediction, Tensor]:
                new = at(fraction * rs[i])
                e = x - new.x
                length, change = norm(e), torch.zeros_like(e) if new.change is None else new.change
                # Once x barely moves, the difference of its images is only rounding.
                most = coupling.squared_norms[..., i, None].sqrt() * length
                moved = norm(images[i] - new.image).minimum(most)
                needed = weight * beta * moved**2 + dot(e, change)
                holds = nu * new.r * length**2 >= needed  # (3.3)
                return new, holds & bounds_rotation(new.r, e, change)

            if not p.chosen("r") or (coupling.known[i] and not self.search):
                return at(rs[i])
            if p.index < _SHRINKING_STEPS:
                fractions[i] = (_SHRINK * fractions[i]).clamp(min=_LEAST_FRACTION)
            fractions[i], prediction = p.backtrack(fractions[i], 2.0, attempt)
            return prediction

        pairs = problem.each(state.corrected.x)
        return [predict(i, block, x) for i, (block, x) in enumerate(pairs)], join(fractions)


def _joined(predictions: list[Prediction]) -> tuple[Tensor, Tensor, Tensor | None]:
    """x̃, r and φ for the entries of all blocks. φ is None if no block has an f."""
    x = join([block.x for block in predictions])
    r = join([block.r.expand_as(block.x) for block in predictions])
    if all(block.change is None for block in predictions):
        return x, r, None
    changes = [torch.zeros_like(b.x) if b.change is None else b.change for b in predictions]
    return x, r, join(changes)
