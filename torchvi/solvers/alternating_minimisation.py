"""Tseng's alternating minimisation with momentum: FISTA on the dual of a denoising problem.

It takes two blocks tied by Ax + s·z = b, where f(x) = m·x + q and z has a constant f:

    x ← argmin of the first block's cost − ⟨λ, Ax⟩
    z ← argmin of the second block's cost − ⟨λ, s·z⟩ + ½β‖Ax + s·z − b‖²,    β = m / ‖A‖²
    λ ← λ − β (Ax + s·z − b)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import dot, join, norm, positive_or, probe_vector
from torchvi.engine.adjoints import Adjoint
from torchvi.engine.method import IterativeMethod, UnsuitableError
from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate, Problem
from torchvi.problems.block import Block
from torchvi.problems.composite import diagonal_of
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._linearised import adjoint_by_iteration
from torchvi.solvers._momentum import extrapolate

# How far f may be from m·x + q along a secant, relative to its change.
_MOST_MISFIT = 1e-3


class Constants(NamedTuple):
    order: int
    """1 if the block of x comes first, and −1 if that of z does."""
    x_step: Tensor
    """1 / m."""
    z_step: Tensor
    """1 / (βs²)."""
    s: Tensor
    z_origin: Tensor
    """b / s, less the step along z's own f."""
    pull: Tensor
    """z's own f, over s."""


class State(NamedTuple):
    x: Tensor
    z: Tensor
    multiplier: Tensor
    ahead: Tensor
    """The extrapolated multiplier, from which the next step starts."""
    t: Tensor
    constants: Constants


class AlternatingMinimisation(IterativeMethod[StructuredVI, State]):
    """A step costs one product each way, and nothing is tuned."""

    takes = (StructuredVI,)
    check_every = 50

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        if len(problem.blocks) != 2 or not all(block.domain.convex for block in problem.blocks):
            raise UnsuitableError("it needs two convex blocks")
        order = 1 if _is_slack(problem.blocks[1], point.x) else -1
        (first, x), (last, z) = problem.each(point.x)[::order]
        if not _is_slack(last, z):
            raise UnsuitableError("no block is a slack variable")
        diagonal, m = diagonal_of(last.A.matvec, z), _uniform_slope(first, x)
        s = diagonal[..., :1]
        if not ((diagonal == s) & (s != 0) & (m > 0)).all():
            raise UnsuitableError("f or the slack's matrix is not a multiple of the identity")
        z_step = positive_or(first.A.norm(x).unsqueeze(-1) ** 2, 1.0) / (m * s * s)
        origin = problem.read("b", z) / s - z_step * last.field(z)
        constants = Constants(order, 1 / m, z_step, s, origin, last.field(z) / s)
        return State(x, z, point.multiplier, point.multiplier, torch.ones_like(m), constants)

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        order, x_step, z_step, s, origin, pull = state.constants
        first, last = list(problem.blocks)[::order]
        descent = first.A.rmatvec(state.ahead) - first.field(state.x)
        x = first.prox(torch.addcmul(state.x, x_step, descent), x_step)
        trial = torch.addcmul(origin, s * z_step, state.ahead).addcdiv(
            first.A.matvec(x), s, value=-1
        )
        z = last.prox(trial, z_step)
        multiplier = torch.addcdiv(pull, trial - z, s * z_step)
        ahead, t = extrapolate(multiplier, state.multiplier, state.ahead, state.t)
        return State(x, z, multiplier, ahead, t, state.constants)

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return Iterate(join([state.x, state.z][:: state.constants.order]), state.multiplier)

    def own_adjoint(self, problem: Problem, point: Iterate) -> Adjoint | None:
        return adjoint_by_iteration(AlternatingMinimisation(), problem)


def _is_slack(block: Block, like: Tensor) -> bool:
    """Whether a block has a square matrix and a constant f."""
    lipschitz = block.lipschitz(like)
    return block.size == block.A.shape[0] and lipschitz is not None and not lipschitz.any()


def _uniform_slope(block: Block, x: Tensor) -> Tensor:
    """m if f(x) = m·x + q along a long secant, and otherwise 0, `(*batch, 1)`."""
    value = block.field(x)
    move = positive_or(norm(x).maximum(norm(value)), 1.0) * probe_vector(x.shape[-1], x).abs()
    change = block.field(x + move) - value
    m = dot(change, move) / dot(move, move)
    return m.where(norm(change - m * move) <= _MOST_MISFIT * norm(change), 0.0)
