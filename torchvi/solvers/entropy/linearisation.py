"""An iterate of Newton's method on the logits, and the linear system of its step."""

from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear, gmres
from torchvi._core.vectors import probe_vector, times
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine
from torchvi.penalties.entropy.objective import Minimiser, largest
from torchvi.problems.entropic import Response
from torchvi.sets.search import in_float64

# J is formed for up to so many unknowns, if the batch's matrices have at most so many entries.
_DENSE, _DENSE_IF_GIVEN, _DENSE_ENTRIES = 64, 256, 2**24


class Point(NamedTuple):
    """An iterate, in float64."""

    z: Tensor
    temperature: Tensor
    found: Minimiser
    """The response to θz at θ."""
    scores: Tensor
    """−f(x)."""

    def residual(self, temperature: Tensor) -> Tensor:
        """θz + f(x), which is zero for the entries that a cost of +inf masks."""
        return (temperature * self.z - self.scores).masked_fill(self.z == -torch.inf, 0.0)

    def tolerance(self) -> Tensor:
        """A logit far from zero may be off by a fraction of itself, and x will not notice."""
        return 1 + self.found.logits.abs() / 8


class Linearisation:
    """f near a point, and solves with θI + JS."""

    matrix: Tensor | None = None
    """J, if it is small enough to form."""
    times: Linear
    """v ↦ Jv."""

    def __init__(self, response: Response, point: Point, temperature: Tensor) -> None:
        self.point, self.temperature, self.x = point, temperature, point.found.x.to(response.like)
        f, n = response.term.f, self.x.shape[-1]
        small = self.x.numel() * n <= _DENSE_ENTRIES
        if type(f) is Affine:
            self.times = f.M.matvec
            if small and n <= (_DENSE_IF_GIVEN if isinstance(f.M, Dense) else _DENSE):
                self.matrix = f.M.to_dense(self.x).detach()
        elif small and n <= _DENSE:
            self.matrix = Jacobian(response.term.field, self.x).matrix()
            self.times = partial(times, self.matrix)
        else:
            self.times = Jacobian(response.term.field, self.x).times

    def spread(self, v: Tensor) -> Tensor:
        """Sv, in the dtype of x."""
        return (self.point.found.derivative(in_float64(v)) * self.point.temperature).to(self.x)

    def variation(self) -> Tensor:
        """About how much f changes when each entry of x changes by its own size."""
        n = self.x.shape[-1]
        return in_float64(largest(self.times(self.x * probe_vector(n, self.x) * n**0.5)))

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        assert self.matrix is not None
        # S is symmetric, so it takes each row of J to that of JS.
        rows = self.matrix.expand(*self.x.shape, -1).movedim(-2, 0)
        system = self.spread(rows).movedim(0, -2).contiguous()
        system.diagonal(0, -2, -1).add_(self.temperature.to(system))
        return torch.linalg.lu_factor_ex(system)[:2]

    def solve(self, b: Tensor) -> Tensor:
        """(θI + JS)⁻¹b."""
        theta, b = self.temperature.to(self.x), b.to(self.x)
        if self.matrix is not None:
            return torch.linalg.lu_solve(*self._factors, b.unsqueeze(-1)).squeeze(-1)
        # A masked entry's huge residual must not set the tolerance for the others.
        units = self.point.tolerance().nan_to_num(posinf=1.0).to(b)

        def system(v: Tensor) -> Tensor:
            return theta * v + self.times(self.spread(units * v)) / units

        return units * gmres(system, b / units, rtol=1e-3, max_steps=1000)[0]

    def solve_adjoint(self, b: Tensor) -> Tensor:
        """θ(θI + SJᵀ)⁻¹b, with each entry accurate beside its own size."""
        assert self.matrix is not None
        theta = self.temperature.to(self.x)
        v = theta * torch.linalg.lu_solve(*self._factors, b.unsqueeze(-1), adjoint=True).squeeze(-1)
        # Pivoting adds the rounding of large entries to small ones. Their own rows restore them.
        small = self.x * largest(self.matrix.flatten(-2)) < theta
        return torch.where(small, b - self.spread(times(self.matrix.mT, v)) / theta, v)
