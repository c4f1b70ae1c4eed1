"""The adjoint system of a structured VI, posed as a structured VI with linear parts.

At a solution let F be the Jacobian of f, and D that of the proximal map with step t. The optimality
condition then has the transposed Jacobian

    (p, q) ↦ (p − (I − tFᵀ)Dp + Aᵀq, −tADp).

With w = tDp, to make that (r, s) is to solve 0 ∈ Fᵀw − r + Aᵀq + N(w) with Aw = −s, where N is the
linear monotone relation whose resolvent is D. So the method that found the solution can solve this
too. Unlike GMRES it needs no basis, and it is not slowed where the multipliers are not unique.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import join
from torchvi.engine.adjoints import Adjoint, Implicit
from torchvi.engine.initial_state import Start, initialise
from torchvi.engine.loop import iterate
from torchvi.engine.method import IterativeMethod
from torchvi.engine.options import ResolvedOptions
from torchvi.problems.base import Problem
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import Term

FEW_MULTIPLIERS = 500
"""Up to so many, one cycle of GMRES spans them all."""
# GMRES checks the result, and asks again for what is left.
_OPTIONS = ResolvedOptions(rtol=1e-4, max_steps=2000)


class _LinearisedBlock(Block):
    """A block of the adjoint system, given the argument z of its proximal map and the step t."""

    def __init__(self, block: Block, z: Tensor, t: Tensor, r: Tensor) -> None:
        x = block.prox(z, t)
        slope = None if block.f is None else Jacobian(block.f, x)
        super().__init__(block.A, lambda w: (0 * w if slope is None else slope.transposed(w)) - r)
        self.__dict__.update(original=block, x=x, subgradient=(z - x) / t, resolvents=[])

    def lipschitz(self, like: Tensor) -> Tensor | None:
        return cast(Block, self.original).lipschitz(like)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        own: Any = self.__dict__
        # The steps change seldom, and the stopping test has its own.
        known = [jacobian for used, jacobian in own["resolvents"] if used is step]
        if not known:
            z = own["x"] + step * own["subgradient"]
            known = [Jacobian(partial(own["original"].prox, step=step), z)]
            own["resolvents"] = [*own["resolvents"][-3:], (step, known[0])]
        return known[0].transposed(x.expand_as(known[0].value))


def adjoint_by_iteration(
    method: IterativeMethod[StructuredVI, Any], problem: Problem
) -> Adjoint | None:
    """The implicit gradient, with `method` as its linear solver, if the problem is large enough."""
    if not isinstance(problem, StructuredVI) or problem.multipliers <= FEW_MULTIPLIERS:
        return None
    return Implicit(lambda problem, *at: problem.condition(*at, partial(_inverse, method)))


def _inverse(
    method: IterativeMethod[StructuredVI, Any],
    terms: Sequence[Term],
    steps: Sequence[Tensor],
    arguments: Callable[[], Sequence[Tensor]],
    root: Tensor,
) -> Linear:
    """An approximate inverse of that Jacobian. See `sparse_jacobian.transposed_inverse`."""
    blocks, method = cast(Sequence[Block], terms), method.with_options(_OPTIONS)

    @torch.no_grad()
    def inverse(right: Tensor) -> Tensor:
        *parts, s = right.detach().split(
            [*(block.size for block in blocks), blocks[0].A.shape[0]], -1
        )
        linear = [
            _LinearisedBlock(*each) for each in zip(blocks, arguments(), steps, parts, strict=True)
        ]
        problem = StructuredVI(linear, -s)
        initial = initialise(problem, Start(right.new_empty(0)), method.settings, _OPTIONS)
        w, multiplier = iterate(method, problem, initial).point
        pairs = zip(problem.each(w), steps, strict=True)
        p = [part / t - it.field(part) + it.A.rmatvec(multiplier) for (it, part), t in pairs]
        return join([*p, -multiplier]).nan_to_num(0.0, 0.0, 0.0)

    return inverse
