"""The linear solve of the backward pass: a quadratic program on the active set."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvi._core.batching import select, take
from torchvi._core.vectors import join, norm
from torchvi.problems.base import Iterate
from torchvi.problems.qp.douglas_rachford import DouglasRachfordState
from torchvi.problems.qp.kkt import Active, factor_on
from torchvi.problems.qp.spectrum import patience, spectrum_of
from torchvi.problems.qp.system import System

# Steps between looks at the residual.
_ROUND = 15


@dataclass
class Adjoint:
    """An approximate inverse of the transposed Jacobian of `QP.condition`.

    That matrix is [P/ratio Cᵀ; C 0] on the free variables and active rows, and the identity on the
    others, which those feed into. Shared matrices serve the whole batch through their spectrum.
    The samples that this leaves unsolved are factored one by one.
    """

    system: System
    active: Active
    ratio: Tensor
    boxed: bool
    accuracy: float

    def __call__(self, right: Tensor) -> Tensor:
        # The first right side has a largest entry of 1. Later ones are what is left of it.
        eps, size = torch.finfo(right.dtype).eps, norm(right).clamp(min=1)
        goal = 0.9 * max(self.accuracy, eps**0.75) * size
        attainable = goal.maximum(1e3 * eps * size)
        answer, rest = self._by_sweeps(right, attainable)
        if (unsolved := ~(norm(rest) <= attainable)).any():
            direct, left = self._by_factors(right, unsolved)
            # With no solution, the regularised factor gives a long vector that gains nothing.
            direct = direct.where(norm(left) < 0.01 * norm(right), 0.0)
            return direct.where(unsolved, answer)
        return answer + self._by_sweeps(rest, goal)[0].nan_to_num(0.0)

    def _by_sweeps(self, right: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
        answer, rest = torch.zeros_like(right), right
        rounds = patience(self.system, right.shape[:-1]) // _ROUND
        if rounds == 0 or not (norm(right) > goal).any():
            return answer, rest
        (f, g), p = self._sides(right), self.system.equalities
        room = torch.where(join([self.active.rows[..., p:], self.active.fixed]), 0.0, torch.inf).to(
            f
        )
        z = join([g[..., p:], torch.zeros_like(f)])
        spectrum = spectrum_of(self.system, self.boxed, f)
        sweep = DouglasRachfordState.begin(
            spectrum, -f, g[..., :p], (z - room, z + room), z, torch.zeros_like(z)
        )
        for _ in range(rounds):
            for _ in range(_ROUND):
                sweep = sweep.step()
            answer, rest = self._completed(right, sweep.point())
            if not (norm(rest) > goal).any():
                break
            sweep = sweep.retuned()
        return answer, rest

    def _by_factors(self, right: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        batch, index = right.shape[:-1], wanted.flatten().nonzero().squeeze(-1)
        ratio, f, g = (take(t, batch, index).double() for t in (self.ratio, *self._sides(right)))
        active = Active(*(take(mask, batch, index) for mask in self.active))
        found = join(factor_on(select(self.system, batch, index), ratio, active)(f, g))
        whole = torch.zeros_like(right).masked_scatter(wanted, found.to(right))
        return self._completed(right, Iterate(*whole.split([f.shape[-1], g.shape[-1]], -1)))

    def _sides(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """f and g of the system Px − Cᵀy = f, Cx = g."""
        f, g = right.split(self.system.C.shape[::-1], -1)
        return f * self.ratio * ~self.active.fixed, g * self.active.rows

    def _completed(self, right: Tensor, point: Iterate) -> tuple[Tensor, Tensor]:
        """The answer that a solution of that system stands for, and what it leaves of `right`."""
        P, C, free, rows = self.system.P, self.system.C, ~self.active.fixed, self.active.rows
        x, y = point.x * free, point.multiplier * rows / -self.ratio
        rest = right - join([P.matvec(x) / self.ratio + C.rmatvec(y), C.matvec(x)])
        unmet = rest * join([free, rows])
        return join([x, y]) + (rest - unmet), unmet
