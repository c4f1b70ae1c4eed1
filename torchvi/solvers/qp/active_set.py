"""The compiled dual active-set method as a solver, with its own backward pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.errors import name_samples
from torchvi._core.tensors import Array, widened
from torchvi._kernels import serves
from torchvi.engine.direct import DirectResult, DirectSolver
from torchvi.engine.failure import report
from torchvi.engine.options import Options
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import Termination
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Identity
from torchvi.problems.base import Iterate
from torchvi.problems.qp.entries import is_diagonal
from torchvi.problems.qp.problem import QP
from torchvi.problems.qp.system import Zero
from torchvi.solvers.qp.cascade import Cascade
from torchvi.solvers.qp.solution import QPSolver

if TYPE_CHECKING:
    from torchvi._kernels.qp.batch import Solved

_HOST = torch.empty(0, device="cpu")


class DualActiveSet(QPSolver, DirectSolver[QP]):
    """Solves each sample exactly, in float64 on the host. See `_kernels.qp`."""

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__(options)

    def fallback(self, problem: QP, options: Options) -> Cascade:
        return Cascade(**options)

    def attempt(self, problem: Any, init: Array | Solution | None = None) -> Solution:
        if not serves(_HOST):
            return self.fallback(problem, self.given_options).attempt(problem, init)
        return super().attempt(problem, init)

    def solve(self, problem: QP, start: Iterate | None, like: Tensor) -> DirectResult:
        from torchvi._kernels.qp.batch import solve_batch

        like, matrices = widened(like), problem.matrices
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
            rtol=self.options.relative(like.dtype),
            max_steps=self.options.max_steps,
            keep=torch.is_grad_enabled() and any(t.requires_grad for t in inputs.values()),
        )
        if solved.factors.rank.min(initial=0) < 0:
            problem.system(like)  # It refuses an indefinite P, and names the samples that have it.
        found, rows = solved.answers, problem.multipliers
        x, multiplier = (
            _tensor(t, (*batch, t.shape[1]), like) for t in (found.x, 0.0 - found.y[:, :rows])
        )
        status, steps = (
            torch.from_numpy(t.reshape(batch)).to(like.device) for t in (found.status, found.steps)
        )
        termination = Termination(status, _tensor(found.residual, batch, like))
        pullback = _Pullback(solved, inputs, matrices.heights, batch, like, self.options.on_failure)
        return DirectResult(
            Iterate(x, multiplier), termination, steps, [*inputs.values()], pullback
        )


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
    tensor = torch.from_numpy(array.reshape(shape))
    return tensor if like.is_cpu else tensor.to(like.device)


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
    on_failure: str

    def __call__(self, grad: Iterate, needed: Sequence[bool]) -> list[Tensor | None]:
        found = self.solved.sensitivity(self.batch, *grad)
        if found.unsolved.any():
            samples = name_samples(torch.from_numpy(found.unsolved).reshape(self.batch))
            report(
                self.on_failure,
                f"The gradient is taken as zero for {samples}, whose linear system has no "
                "solution. The solution may not be unique there. Add a small multiple of the "
                "identity to P.",
            )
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

        return [
            gradient(name) if need else None for name, need in zip(self.inputs, needed, strict=True)
        ]

    def _outer(self, name: str, *factors: np.ndarray) -> Tensor:
        """abᵀ + cdᵀ for each sample, or summed over the batch for a shared matrix."""
        from torchvi._kernels.qp.batch import outer_products

        shape = self.inputs[name].shape
        shared = shape[:-2].numel() == 1
        products = outer_products(*factors, summed=shared)
        return _tensor(products, shape if shared else (*self.batch, *shape[-2:]), self.like)
