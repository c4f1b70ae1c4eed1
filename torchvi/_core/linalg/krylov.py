"""Matrix-free linear solvers in which each sample has its own iteration and stops by itself."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.tensors import concrete, on_host
from torchvi._core.vectors import divide, dot, norm, square

Linear = Callable[[Tensor], Tensor]

_BASIS_BYTES = 2**28
_LONGEST_CYCLE = 500
_SHORTEST_CYCLE = 20


def conjugate_gradient(
    matrix: Linear, b: Tensor, start: Tensor | None = None, *, rtol: Tensor | float, max_steps: int
) -> Tensor:
    """Solve Mx = b for a symmetric positive semidefinite M, until ‖Mx − b‖ ≤ rtol ‖b‖."""
    x = torch.zeros_like(b) if start is None else start
    direction = residual = b if start is None else b - matrix(x)
    size, goal = square(residual), rtol**2 * square(b)
    for step in range(max_steps):
        running = size > goal
        if (on_host(b) or (step % 10 == 9 and concrete(b))) and not running.any():
            break
        image = matrix(direction)
        length = torch.where(running, divide(size, dot(direction, image)), 0.0)
        x, residual = x + length * direction, residual - length * image
        size, previous = square(residual), size
        direction = residual + torch.where(running, divide(size, previous), 0.0) * direction
    return x


def gmres(
    matrix: Linear, b: Tensor, *, rtol: float, max_steps: int, guess: Linear | None = None
) -> tuple[Tensor, Tensor]:
    """Solve Mx = b by restarted GMRES. Return x and the true relative residual of each sample.

    M may be singular. A cycle is kept only where it lowers the residual, so a system without a
    solution gets a finite near miss. `guess`, an approximate inverse of M, is used before each
    cycle for as long as it gains much, and may spare it.
    """
    unit = b.abs().amax(-1, keepdim=True)  # Squares of tiny gradients would underflow.
    b = divide(b, unit)
    goal = rtol * norm(b)
    x, residual = torch.zeros_like(b), b

    def improve(change: Tensor) -> Tensor:
        nonlocal x, residual
        trial = b - matrix(x + change)
        before, after = norm(residual), norm(trial)
        better = (after < before) & (before > goal)
        x, residual = torch.where(better, x + change, x), torch.where(better, trial, residual)
        return better & (after < 0.99 * before)

    length = _cycle_length(b)
    running = norm(residual) > goal
    for _ in range(max(max_steps // length, 3)):
        while guess is not None and running.any():
            before = norm(residual)
            improve(guess(torch.where(running, residual, 0.0)))
            running = running & (norm(residual) > goal)
            if not (running & (norm(residual) < before / 4)).any():
                break
        if not running.any():
            break
        cycle = _arnoldi(matrix, torch.where(running, residual, 0.0), goal / 2, length)
        gained = improve(cycle.solution())
        running = gained & (norm(residual) > goal)
    return x * unit, divide(norm(residual), norm(b)).squeeze(-1)


def gmres_cycle(matrix: Linear, b: Tensor, *, rtol: float, max_steps: int) -> tuple[Tensor, Tensor]:
    """One cycle of GMRES for Mx = b. Return x and the relative residual, `(*batch, 1)`."""
    size = norm(b)
    cycle = _arnoldi(matrix, divide(b, size), rtol, min(_cycle_length(b), max_steps))
    return size * cycle.solution(), cycle.residual


def inverse_norm(matrix: Linear, b: Tensor, *, rtol: float, max_steps: int) -> Tensor:
    """An estimate of ‖M⁻¹‖, from the Krylov spaces in which GMRES solves Mx = b: `(*batch, 1)`.

    It covers the directions that hold more than `rtol` of b. It is infinite if the solve fails.
    """
    b, length = divide(b, norm(b)), min(_cycle_length(b), max_steps)
    largest = torch.zeros_like(b[..., :1])
    for _ in range(1 if length == b.shape[-1] else max_steps // length):
        cycle = _arnoldi(matrix, b, rtol, length)
        largest, unsolved = largest.maximum(cycle.inverse_norm()), ~(cycle.residual <= rtol)
        if not unsolved.any():
            break
        b = torch.where(unsolved, b - matrix(cycle.solution()), 0.0)
    return largest.masked_fill(unsolved, torch.inf)


def _cycle_length(b: Tensor) -> int:
    fits = _BASIS_BYTES // max(b.numel() * b.element_size(), 1)
    return min(b.shape[-1], _LONGEST_CYCLE, max(fits, _SHORTEST_CYCLE))


class _Cycle(NamedTuple):
    """A Krylov space's basis, and the least-squares problem for Mx = b in it as Ry = target."""

    basis: Tensor
    r: Tensor
    """Upper triangular, with zero columns for the steps after a sample has stopped."""
    target: Tensor
    residual: Tensor

    def solution(self) -> Tensor:
        """The point of least residual in the space."""
        return (self._solve(self.target.unsqueeze(-1)).mT @ self.basis).squeeze(-2)

    def inverse_norm(self) -> Tensor:
        """The Schatten 4-norm of R⁻¹, which is a little above its largest singular value."""
        inverse = self._solve(torch.ones_like(self.target).diag_embed())
        return norm((inverse @ inverse.mT).flatten(-2)).sqrt()

    def _solve(self, right: Tensor) -> Tensor:
        unused = self.r.diagonal(dim1=-2, dim2=-1) == 0
        right = right.masked_fill(unused.unsqueeze(-1), 0.0)
        return torch.linalg.solve_triangular(self.r + unused.diag_embed(), right, upper=True)


def _arnoldi(matrix: Linear, b: Tensor, goal: Tensor | float, length: int) -> _Cycle:
    """Grow each sample's Krylov space until its residual meets `goal`, for up to `length` steps."""
    batch, size = b.shape[:-1], norm(b)
    basis = b.new_empty(*batch, length + 1, b.shape[-1])
    basis[..., 0, :] = divide(b, size)
    columns = []
    # The unit vector orthogonal to the Hessenberg matrix's columns gives the residual's norm,
    # without the chain of Givens rotations that would cost a tensor operation each.
    null, left, largest = torch.ones_like(size), size, torch.zeros_like(size)
    running = left > goal
    for k in range(length):
        known = basis[..., : k + 1, :]
        new, column = matrix(basis[..., k, :]), torch.zeros_like(null)
        for _ in range(2):  # Gram–Schmidt twice is as good as exact.
            overlap = (new.unsqueeze(-2) @ known.mT).squeeze(-2)
            new, column = new - (overlap.unsqueeze(-2) @ known).squeeze(-2), column + overlap
        height, along = norm(new), dot(null, column)
        pivot, largest = torch.hypot(height, along), torch.maximum(largest, norm(column))
        running = running & (pivot > 4 * torch.finfo(b.dtype).eps * largest)
        columns.append(torch.where(running, torch.cat([column, height], -1), 0.0))
        null = divide(torch.cat([-height * null, along], -1), pivot)
        left = torch.where(running, left * height / pivot, left)
        running = running & (left > goal)
        if not running.any():
            break
        basis[..., k + 1, :] = torch.where(running, divide(new, height), 0.0)

    steps = len(columns)
    hessenberg = b.new_zeros(*batch, steps + 1, steps)
    for k, column in enumerate(columns):
        hessenberg[..., : k + 2, k] = column
    q, r = decompose(torch.linalg.qr, hessenberg)
    return _Cycle(basis[..., :steps, :], r, size * q[..., 0, :], left)
