"""He and Xu, "A projection-based splitting method for structured variational inequalities"."""

from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, dot, join, norm, positive_or, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._coupling import Coupling, measure_coupling, one_a_block

# A line search tries a smaller r during its first steps only, so that the norm in which
# Theorem 4.4 contracts changes finitely often.
_SHRINKING_STEPS = 200
_SHRINK, _LEAST_SHARE = 0.8, 1e-6


class State(NamedTuple):
    x: Tensor
    """The predictor x̃, which lies in the blocks' domains."""
    multiplier: Tensor
    """The predictor λ̃."""
    corrected: Iterate
    """u = (x, λ), from which the next step starts. It may lie outside the domains."""
    coupling: Coupling
    shares: Tensor
    """The share of Remark 3.2's bound that each block's line search last accepted as r."""


class Prediction(NamedTuple):
    x: Tensor
    image: Tensor
    change: Tensor
    """φᵢ = fᵢ(xᵢ) − fᵢ(x̃ᵢ)."""
    r: Tensor


class ProjSM(Solver[StructuredVI, State]):
    """The projection-based splitting method, for any number of blocks.

    Every block takes one projected step on the augmented Lagrangian, in parallel (3.2). A cheap
    correction then makes the distance to the solutions fall at every step (Theorem 4.4). The
    corrected point can leave the domains, so f must be defined outside them too.

    Args:
        beta: the penalty β > 0. The default balances the constraint against f.
        gamma: the relaxation γ in (0, 2). The default is 1.5.
        nu: ν in (0, 1) of condition (3.3). The default is 0.95.
        r: the inverse step size: a number, a tensor with one a sample, a list with one a block, or
            "search" for a line search on (3.3). The default is the bound of Remark 3.2 for a
            block whose f has a known Lipschitz constant, and the line search for any other.
        correction: 1 for (3.4), or 2 for (3.5).

    >>> from torchvi import problems, sets
    >>> block = problems.Block(torch.ones(1, 2), f=lambda x: x)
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
        beta = coupling.beta * 4 / (problem.count + 2)
        if self.correction == 2:  # It measures x and λ in one norm, so it wants r near 1/β.
            slope, gain = (problem.total(t.sum(-1, keepdim=True)) for t in coupling[:2])
            beta = divide(2.0, slope + (slope**2 + (problem.count + 2) * gain + 1e-30).sqrt(), 1.0)
        if p.given("r"):  # The largest β for which that r meets the bound.
            r = one_a_block(p.settings.read("r", point.x), problem)
            room = divide(p("nu", 0.95) * r - coupling.known_slopes, coupling.gains, torch.inf)
            least = -problem.largest(-room.amin(-1, keepdim=True))
            beta = positive_or(least * 4 / (problem.count + 2), beta)
        return State(*point, point, coupling._replace(beta=beta), torch.ones_like(coupling.gains))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        beta, gamma = p("beta", state.coupling.beta), p("gamma", 1.5)
        x, lam = state.corrected
        images = problem.images(x)
        violation = problem.violation(images)
        lam_hat = lam - beta * violation  # (3.2a)
        predictions, shares = self._predict(problem, state, images, lam_hat, beta, p)  # (3.2b)
        x_tilde, _, change, r = (join(part) for part in zip(*predictions, strict=True))
        violation_tilde = problem.violation([block.image for block in predictions])
        lam_tilde = lam - beta * violation_tilde  # (3.2c)

        dx, dlam = x - x_tilde - change / r, beta * violation_tilde  # (3.4c)
        mdx, mdlam = r * dx, violation_tilde
        if self.correction == 2:
            dx, dlam = mdx, mdlam  # (3.5c)
        phi, size = problem.total(join([dot(x - x_tilde, mdx), dot(dx, mdx)])).split(1, -1)
        phi = phi + beta * dot(violation_tilde, violation)  # (3.4d), with its λ terms joined
        alpha = divide(phi, size + dot(dlam, mdlam))  # (3.4b), (3.5b)
        corrected = Iterate(x - gamma * alpha * dx, lam - gamma * alpha * dlam)  # (3.4a), (3.5a)
        return State(x_tilde, lam_tilde, corrected, state.coupling, shares)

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
        nu, weight, coupling = p("nu", 0.95), beta * (problem.count + 2) / 4, state.coupling
        bound = positive_or((coupling.slopes + weight * coupling.gains) / nu, 1.0)
        rs = p("r", bound, above=coupling.known_slopes + weight * coupling.gains)
        rs, shares = one_a_block(rs, problem).split(1, -1), list(state.shares.split(1, -1))

        def predict(i: int, block: Block, x: Tensor) -> Prediction:
            value = block.field(x)
            pull = value - block.A.rmatvec(lam_hat)

            def at(r: Tensor) -> Prediction:
                new = block.prox(x - pull / r, 1 / r)
                return Prediction(
                    new, block.A.matvec(new), value - block.field(new), r.expand_as(new)
                )

            def attempt(share: Tensor) -> tuple[Prediction, Tensor]:
                new = at(share * rs[i])
                e = x - new.x
                # Once x barely moves, the difference of its images is rounding and nothing else.
                most = coupling.gains[..., i, None].sqrt() * norm(e)
                moved = norm(images[i] - new.image).minimum(most)
                needed = weight * moved**2 + dot(e, new.change)
                return new, nu * share * rs[i] * square(e) >= needed  # (3.3)

            if not p.chosen("r") or (coupling.known[i] and not self.search):
                return at(rs[i])
            if p.index < _SHRINKING_STEPS:
                shares[i] = (_SHRINK * shares[i]).clamp(min=_LEAST_SHARE)
            shares[i], prediction = p.backtrack(shares[i], 2.0, attempt)
            return prediction

        pairs = problem.each(state.corrected.x)
        return [predict(i, block, x) for i, (block, x) in enumerate(pairs)], join(shares)
