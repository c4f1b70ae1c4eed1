"""The compiled dual active-set method as a solver, with its own backward pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi.engine.method import Cost, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Identity
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.qp.entries import Zero, is_diagonal
from torchvi.problems.qp.problem import QP

if TYPE_CHECKING:
    from torchvi._kernels.qp.batch import Solved

# The active-set method works on dense matrices, of up to so many entries a sample.
_ENTRIES = 2**23
# It cannot meet a tighter tolerance.
_TIGHTEST = 1e-14


class DualActiveSet(Kernel[QP]):
    """Solves each sample exactly, in float64 on the host. See `_kernels.qp`."""

    def obstacle(self, problem: QP, options: ResolvedOptions) -> str | None:
        if options.rtol is not None and options.rtol < _TIGHTEST:
            return f"rtol is below {_TIGHTEST:g}"
        if not problem.matrices.have_entries():
            return "a matrix is an operator that cannot be written out"
        return None if _suits_active_set(problem) else "the program is too large to make dense"

    def cost(self, problem: QP) -> Cost:
        n, count, factors = (
            problem.size,
            *(batch_shape(t).numel() for t in (problem, problem.matrices)),
        )
        factor = n * n * (n + problem.multipliers)
        # A sample costs a small part of a factorisation. The interior-point method factors each
        # sample's matrix at every step, and a device is assumed to do 10⁷ products in one launch.
        launches = 3_000 + 20 * count * (n + problem.matrices.heights[0]) ** 3 / 3e7
        return Cost(factors * factor + count * (4_000 + factor / 16), launches)

    def solve(
        self, problem: QP, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        from torchvi._kernels.qp.batch import solve_batch

        matrices = problem.matrices
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        data = {name: getattr(problem, name) for name in ("q", "b", "h", "lb", "ub", "soft")}
        diagonal = isinstance(matrices.P, Zero) or is_diagonal(matrices.P)
        data["diagonal" if diagonal else "P"] = _entries(matrices.P, diagonal, like)
        for name, height in zip("AG", matrices.heights, strict=True):
            data[name] = _entries(getattr(matrices, name), False, like) if height else None
        if not problem.boxed:
            data["lb"] = data["ub"] = None
        inputs = {name: value for name, value in data.items() if isinstance(value, Tensor)}
        solved = solve_batch(
            batch,
            problem.size,
            **data,
            guess=None if start is None else _guess(problem, start),
            dtype=like.dtype,
            rtol=options.relative(like.dtype),
            max_steps=options.max_steps,
            keep=torch.is_grad_enabled() and any(t.requires_grad for t in inputs.values()),
        )
        found, certificate = solved.answers, None
        if np.count_nonzero(found.size < 0):
            if (solved.factors.rank < 0).any():
                problem.system(like)  # It refuses an indefinite P, and names the samples.
            certificate = Iterate(*(_unit(t, batch, like) for t in (found.ray, -found.farkas)))
        point = found.x, 0.0 - found.y[:, : problem.multipliers]
        return Proposal(
            Iterate(*(_tensor(t, (*batch, t.shape[1]), like) for t in point)),
            torch.from_numpy(found.steps.reshape(batch)),
            Residual(
                *(torch.from_numpy(t.reshape(*batch, 1)) for t in (found.residual, found.scale))
            ),
            torch.from_numpy(found.error.reshape(batch)),
            certificate,
            Pullback([*inputs.values()], _Pullback(solved, inputs, matrices.heights, batch, like)),
        )


def _suits_active_set(problem: QP) -> bool:
    matrices, n = problem.matrices, problem.size
    constraints = problem.multipliers + n * problem.boxed
    diagonal = isinstance(matrices.P, Zero) or is_diagonal(matrices.P)
    return n * max(constraints, n * (not diagonal)) <= _ENTRIES


def _entries(M: LinearOperator, diagonal: bool, like: Tensor) -> Tensor | float:
    """The matrix, or its diagonal, with its autograd history."""
    if type(M) is Dense:
        return M.matrix
    if not diagonal:
        return M.to_dense(like)
    if isinstance(M, Zero | Identity):
        return M.scale if isinstance(M, Identity) else 0.0
    return M.matvec(like.new_ones(M.shape[0]))


@torch.no_grad()
def _guess(problem: QP, start: Iterate) -> Tensor:
    """1 for each constraint that seems active at its upper bound, −1 at its lower, and else 0."""
    (x, y), (p, m) = start, problem.matrices.heights
    states = [torch.zeros_like(y[..., :p])]
    if m:
        y, h, values = y[..., p:], problem.read("h", x), problem.matrices.G.matvec(x)
        tight = values - h >= -1e-5 * (values.abs() + h.abs())
        largest = y.amin(-1, keepdim=True)
        states.append((y < 1e-9 * largest).where(largest < 0, tight).to(x.dtype))
    if problem.boxed:
        states.append((x >= problem.read("ub", x)).to(x.dtype) - (x <= problem.read("lb", x)).to(x))
    return torch.cat(states, -1)


def _tensor(array: np.ndarray, shape: Sequence[int], like: Tensor) -> Tensor:
    if like.dtype == torch.float32:
        with np.errstate(over="ignore"):
            array = array.astype(np.float32)
    return torch.from_numpy(array.reshape(shape))


def _unit(array: np.ndarray, batch: torch.Size, like: Tensor) -> Tensor:
    """Directions with a largest entry of 1, so that float32 can hold them."""
    size = np.abs(array).max(1, keepdims=True, initial=np.finfo(np.float64).tiny)
    return _tensor(array / size, (*batch, array.shape[1]), like)


@dataclass
class _Pullback:
    """The gradients in the data, from the solution (v, w) of the adjoint system.

    With Px + q + Cᵀy = 0, they are −v in q, w in the active bounds, −sym(vxᵀ) in P and
    −(yvᵀ + wxᵀ) in C.
    """

    solved: "Solved"
    inputs: dict[str, Tensor]
    heights: list[int]
    batch: torch.Size
    like: Tensor

    def __call__(self, grad: Iterate, needed: Sequence[bool]) -> Gradients:
        found = self.solved.sensitivity(self.batch, *grad)
        (p, m), (x, y, v, w) = self.heights, found[:4]
        rows = {"A": slice(p), "b": slice(p), "G": slice(p, p + m), "h": slice(p, p + m)}

        def gradient(name: str) -> Tensor:
            if name == "P":
                return self._outer(name, half := v / -2, x, x, half)
            if name in ("A", "G"):
                return self._outer(name, -y[:, rows[name]], v, -w[:, rows[name]], x)
            if name == "soft":
                return _tensor(found.by_price(), self.batch, self.like)
            if name in ("lb", "ub"):
                array = found.by_bound(p + m, upper=name == "ub")
            else:
                array = -v if name == "q" else -v * x if name == "diagonal" else w[:, rows[name]]
            return _tensor(array, (*self.batch, array.shape[1]), self.like)

        pairs = zip(self.inputs, needed, strict=True)
        error = torch.from_numpy(found.error.reshape(self.batch))
        return Gradients([gradient(name) if need else None for name, need in pairs], error)

    def _outer(self, name: str, *factors: np.ndarray) -> Tensor:
        """abᵀ + cdᵀ for each sample, or summed over the batch for a shared matrix."""
        from torchvi._kernels.qp.batch import outer_products

        shape = self.inputs[name].shape
        shared = shape[:-2].numel() == 1
        products = outer_products(*factors, summed=shared)
        return _tensor(products, shape if shared else (*self.batch, *shape[-2:]), self.like)
