"""Matrix-free linear solvers in which each sample has its own iteration and stops by itself."""

from collections.abc import Callable

import torch
from torch import Tensor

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
    solution gets a finite near miss. `guess`, an approximate inverse of M, is tried before each
    cycle and may spare it.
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

    fits = _BASIS_BYTES // max(b.numel() * b.element_size(), 1)
    length = min(b.shape[-1], _LONGEST_CYCLE, max(fits, _SHORTEST_CYCLE))
    running = norm(residual) > goal
    for _ in range(max(max_steps // length, 3)):
        if guess is not None and running.any():
            improve(guess(residual))
            running = running & (norm(residual) > goal)
        if not running.any():
            break
        gained = improve(_cycle(matrix, torch.where(running, residual, 0.0), goal / 2, length))
        running = gained & (norm(residual) > goal)
    return x * unit, divide(norm(residual), norm(b)).squeeze(-1)


def _cycle(matrix: Linear, b: Tensor, goal: Tensor, length: int) -> Tensor:
    """The point of least residual in a Krylov space of at most `length` dimensions."""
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
        left = left * divide(height, pivot)
        running = running & (left > goal)
        if not running.any():
            break
        basis[..., k + 1, :] = torch.where(running, divide(new, height), 0.0)

    steps = len(columns)
    hessenberg = b.new_zeros(*batch, steps + 1, steps)
    for k, column in enumerate(columns):
        hessenberg[..., : k + 2, k] = column
    q, r = torch.linalg.qr(hessenberg)
    unused = r.diagonal(dim1=-2, dim2=-1) == 0
    target = torch.where(unused, 0.0, size * q[..., 0, :]).unsqueeze(-1)
    weights = torch.linalg.solve_triangular(r + unused.diag_embed(), target, upper=True)
    return (weights.mT @ basis[..., :steps, :]).squeeze(-2)
