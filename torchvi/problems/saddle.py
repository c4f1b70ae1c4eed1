"""A structured VI as a plain VI in (x, λ), for the methods that know no blocks."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from torchvi._core.vectors import join, norm
from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Iterate
from torchvi.problems.block import Block
from torchvi.problems.vi import VI
from torchvi.sets.base import Set


class Structured(Protocol):
    """What the saddle form reads of a `StructuredVI`."""

    size: int
    multipliers: int
    blocks: Sequence[Block]

    def each(self, x: Tensor) -> list[tuple[Block, Tensor]]: ...
    def images(self, x: Tensor) -> list[Tensor]: ...
    def violation(self, images: Sequence[Tensor]) -> Tensor: ...
    def project(self, x: Tensor) -> Tensor: ...


def saddle_form(problem: Structured) -> Form[VI]:
    """The VI of H(x, λ) = (f(x) − Aᵀλ, Ax − b): (1.2) of He and Xu."""
    return Form(
        _Saddle(problem),
        lambda point: Iterate.primal(join(point.with_multipliers(problem.multipliers))),
        lambda point: Iterate(*point.x.split([problem.size, problem.multipliers], -1)),
    )


class _Field(Map):
    def __init__(self, problem: Structured) -> None:
        super().__init__()
        self.problem, self.size = problem, problem.size + problem.multipliers

    def forward(self, u: Tensor) -> Tensor:
        problem = self.problem
        x, multiplier = u.split([problem.size, problem.multipliers], -1)
        gradients = [block.field(z) - block.A.rmatvec(multiplier) for block, z in problem.each(x)]
        return join([*gradients, problem.violation(problem.images(x))])

    def lipschitz(self, like: Tensor) -> Tensor | None:
        constants = [block.lipschitz(like) for block in self.problem.blocks]
        known = [constant for constant in constants if constant is not None]
        if len(known) < len(constants):
            return None
        coupling = norm(join([block.A.norm(like).unsqueeze(-1) for block in self.problem.blocks]))
        return join(known).amax(-1, keepdim=True) + coupling


class _Domain(Set):
    def __init__(self, problem: Structured) -> None:
        super().__init__()
        self.problem = problem

    def project(self, x: Tensor) -> Tensor:
        size = self.problem.size
        return join([self.problem.project(x[..., :size]), x[..., size:]])


class _Saddle(VI):
    f: _Field

    def __init__(self, problem: Structured) -> None:
        super().__init__(_Field(problem), _Domain(problem))

    @property
    def penalised(self) -> bool:
        return any(block.penalised for block in self.f.problem.blocks)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        problem = self.f.problem
        blocks = [block.prox(z, step) for block, z in problem.each(x[..., : problem.size])]
        return join([*blocks, x[..., problem.size :]])
