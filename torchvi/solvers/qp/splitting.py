"""The solver for many quadratic programs that share their matrices."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.vectors import join
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.qp.douglas_rachford import DouglasRachfordState
from torchvi.problems.qp.problem import QP
from torchvi.problems.qp.spectrum import spectrum_of
from torchvi.solvers.qp.origin import zeroed


class State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    """With x, the answer at the last stopping test."""
    sweep: DouglasRachfordState


class Splitting(Solver[QP, State]):
    """Douglas–Rachford splitting, with one factorisation for the whole batch."""

    public = False
    takes = (QP,)
    check_every = 25

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: QP, point: Iterate, p: Parameters) -> State:
        system, heights = problem.system, problem.matrices.heights
        d, e = system.units(point.x)
        data, x, y = problem.vectors(point.x).scaled(d, e), point.x / d, point.multiplier / e
        b, h = data.rhs.where(data.binding, torch.inf).split(heights, -1)
        bounds = join([h.new_full(h.shape[-1:], -torch.inf), data.lb]), join([h, data.ub])
        z = join([system.C.matvec(x)[..., heights[0] :], x])
        force = join([y[..., heights[0] :], system.P.matvec(x) + data.q - system.C.rmatvec(y)])
        spectrum = spectrum_of(system, problem.boxed, x)
        return State(*point, DouglasRachfordState.begin(spectrum, data.q, b, bounds, z, force))

    def step(self, problem: QP, state: State, p: Parameters) -> State:
        return state._replace(sweep=state.sweep.step())

    def adapt(self, problem: QP, state: State, p: Parameters) -> State:
        x, y = state.sweep.point()
        # An entry on its way to zero is tested as zero, which no relative error would reach.
        x = x * (x.abs() > problem.accuracy * x.abs().mean(-1, keepdim=True))
        point = zeroed(problem, problem.unscaled(Iterate(x, y), state.x), self.options)
        return State(*point, state.sweep.retuned())
