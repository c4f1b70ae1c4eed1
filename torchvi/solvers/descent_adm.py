"""Liu, "A descent alternating direction method for monotone variational inequalities with
separable structure"."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import divide, dot, join, norm, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._coupling import measure_coupling
from torchvi.solvers._units import Units

# The proof needs β strictly below β_U.
_MARGIN = 0.99
# With no constraint it needs no bound, and β may grow by this factor.
_UNCONSTRAINED = 1e6


class State(NamedTuple):
    w: Iterate
    units: Units
    fraction: Tensor
    """β, as a multiple of its first value."""


class Trial(NamedTuple):
    r: list[Tensor]
    """(9), for each block."""
    change: Tensor
    """f(x − r) − f(x), for all blocks."""
    ratio: Tensor
    """The left side of (31), over ‖r‖."""


class DescentADM(Solver[StructuredVI, State]):
    """The descent alternating direction method, for any number of blocks.

        v = Σ Aᵢxᵢ − b
        rᵢ = xᵢ − Pᵢ(xᵢ − β(fᵢ(xᵢ) − Aᵢᵀ(λ − v)))                            (9)
        dᵢ = rᵢ + β(fᵢ(xᵢ − rᵢ) − fᵢ(xᵢ)),    e = β(v − Σ Aᵢrᵢ)              (20)
        α = (⟨r, d⟩ + ⟨v, e⟩) / (‖d‖² + ‖e‖²)                                (21)
        xᵢ ← Pᵢ(xᵢ − γα dᵢ),    λ ← λ − γα e                                 (32)

    This is Algorithm 3.1 of Liu, "A descent alternating direction method for monotone variational
    inequalities with separable structure". A line search lowers β until β Σ‖fᵢ(xᵢ − rᵢ) − fᵢ(xᵢ)‖ ≤
    δ‖(r, βv)‖, which is (31).

    The maps need only be continuous and monotone, and are evaluated only in their domains. Unless
    beta is given, the method rescales the blocks and the constraint to like sizes.

    Args:
        beta: the first β, below β_U = min(3(1 − δ)/(m‖Aᵢ‖²), 1/(4δ)) for m blocks. Step 4 never
            raises it past that bound, which is also the default. Like the others, it is a number or
            `(*batch,)`.
        gamma: the relaxation γ in (0, 2). The default is 1.5.
        delta: δ in (0, 1) of the line search (31). The default is 0.5.
        delta0: δ₀ in (0, 1), below which Step 4 raises β. The default is 0.3.
        mu: μ in (0, 1), by which the line search lowers β. The default is 0.7.
        **options: those of `tv.solve`.

    Examples:
        Minimise ½‖x‖² with x₁ + x₂ = 2:

        >>> from torchvi import problems
        >>> block = problems.Block([[1.0, 1.0]], f=lambda x: x)
        >>> DescentADM()(problems.StructuredVI([block], 2.0)).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (StructuredVI,)
    erratic = True
    ranges: ClassVar[Mapping[str, Range]] = {
        "beta": Range(),
        "gamma": Range(0, 2),
        "delta": Range(0, 1),
        "delta0": Range(0, 1),
        "mu": Range(0, 1),
    }

    def __init__(
        self,
        beta: Value | None = None,
        gamma: Value | None = None,
        delta: Value | None = None,
        delta0: Value | None = None,
        mu: Value | None = None,
        **options: Unpack[Options],
    ) -> None:
        settings = {"beta": beta, "gamma": gamma, "delta": delta, "delta0": delta0, "mu": mu}
        super().__init__(settings, options)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        coupling = measure_coupling(problem, point.x)
        given = p.given("beta")
        units = Units.given(coupling) if given else Units.equilibrated(coupling, problem.count / 3)
        return State(units.scaled(problem, point), units, torch.ones_like(coupling.beta))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        gamma, delta, mu = p("gamma", 1.5), p("delta", 0.5), p("mu", 0.7)
        squared_norm = state.units.squared_norms.amax(-1, keepdim=True)
        beta_u = 1 / (problem.count * squared_norm / (3 * (1 - delta))).maximum(4 * delta)
        first = p("beta", _MARGIN * beta_u, below=beta_u)
        ceiling = _MARGIN * beta_u if problem.multipliers else _UNCONSTRAINED * first
        x, lam = state.w
        blocks = state.units.each(problem, x)
        violation = state.units.violation(problem, blocks)
        values = [block.field(z) for block, z in blocks]
        gradients = [
            f - it.rmatvec(lam - violation) for (it, _), f in zip(blocks, values, strict=True)
        ]

        def attempt(beta: Tensor) -> tuple[Trial, Tensor]:
            r, changes = [], []
            for (block, z), value, gradient in zip(blocks, values, gradients, strict=True):
                new = block.prox(z - beta * gradient, beta)
                r.append(z - new)  # (9)
                changes.append(block.field(new) - value)
            ratio = divide(beta * sum(map(norm, changes)), norm(join([*r, beta * violation])))
            return Trial(r, join(changes), ratio), ratio <= delta  # (31)

        beta, trial = p.backtrack((state.fraction * first).minimum(ceiling), mu, attempt)
        r = join(trial.r)
        moved = sum(block.matvec(part) for (block, _), part in zip(blocks, trial.r, strict=True))
        dx, dlam = r + beta * trial.change, beta * (violation - moved)  # (20)
        alpha = divide(dot(r, dx) + dot(violation, dlam), square(dx) + square(dlam))  # (21)
        x = join(
            [block.project(z) for block, z in state.units.each(problem, x - gamma * alpha * dx)]
        )
        beta = torch.where(trial.ratio <= p("delta0", 0.3), beta / mu, beta)  # Step 4
        return State(Iterate(x, lam - gamma * alpha * dlam), state.units, beta / first)  # (32)

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return state.units.unscaled(problem, state.w)
