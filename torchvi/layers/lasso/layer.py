"""Sparse recovery as a layer, from measurements to signals."""

from collections.abc import Iterator
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.part import require_alike
from torchvi._core.tensors import (
    Array,
    Value,
    as_point,
    full_precision,
    require_choice,
    require_count,
    widened,
)
from torchvi._core.vectors import positive_or
from torchvi.auto.lasso import lasso
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solution import Solution
from torchvi.layers.lasso.adaptive import Adaptive
from torchvi.layers.lasso.base import RecoveryMethod
from torchvi.layers.lasso.baselines import ALISTA, FISTA, ISTA, LISTA
from torchvi.layers.lasso.preconditioner import Preconditioned, preconditioner_of, root_mean_square
from torchvi.layers.lasso.splitting import LearnedCQ, LearnedProjSM
from torchvi.layers.schedule import by_step
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.dense import Dense
from torchvi.operators.sparse import Sparse

METHODS: dict[str, type[RecoveryMethod[Any]]] = {
    "adaptive": Adaptive,
    "projsm": LearnedProjSM,
    "cq": LearnedCQ,
    "ista": ISTA,
    "fista": FISTA,
    "lista": LISTA,
    "alista": ALISTA,
}


class UnrolledLasso(nn.Module):
    """y ↦ a sparse x with Ax ≈ y, by `steps` steps of a method whose parameters are learned.

    Scaling y scales x, and scaling A scales x inversely, so a layer trained in one set of units
    works in any other. A sample whose y holds NaN or infinity gives NaN, and spoils no other.

    Args:
        A: one matrix or operator, of shape (m, n).
        steps: the depth.
        method: "adaptive", which is the most accurate; "projsm" or "cq"; or one of the baselines
            "ista", "fista", "lista" and "alista".
        learn_matrix: whether to train a copy of A too. A sparse one keeps its pattern.

    >>> A, x = torch.randn(40, 80), torch.zeros(80)
    >>> x[:3] = torch.tensor([2.0, -1.0, 3.0])
    >>> UnrolledLasso(A)(A @ x)[:3].detach().round(decimals=2)
    tensor([ 2., -1.,  3.])
    """

    def __init__(
        self, A: Matrix, steps: int = 16, method: str = "adaptive", *, learn_matrix: bool = False
    ) -> None:
        super().__init__()
        require_count(steps, "steps")
        require_choice(method, "method", tuple(METHODS))
        operator = as_operator(A, "A")
        if batch_shape(operator) or 0 in operator.shape:
            raise ValueError(
                "A must be one matrix with at least one row and one column, but has shape "
                f"{(*batch_shape(operator), *operator.shape)}. For a matrix a sample, use "
                "tv.lasso or tv.Unrolled."
            )
        self.A = _learnable(operator) if learn_matrix else operator
        self.steps, self.method = int(steps), method
        like = self.A._like(None)
        self.solver = METHODS[method](operator.shape).to(like)
        self.offsets = nn.ParameterDict(
            {name: nn.Parameter(like.new_zeros(steps)) for name in self.solver.ranges}
        )

    def forward(self, y: Array) -> Tensor:
        """x for each sample: `(*batch, m)` to `(*batch, n)`."""
        y = self._checked(y)
        with full_precision(y.device):
            B, rotated, scale = self._normalised(y)
            state = self.solver.start(B, rotated, rotated.new_zeros(*y.shape[:-1], B.shape[1]))
            for p in by_step(*self._schedule(B, rotated)):
                state = self.solver.step(B, rotated, state, p)
            return _in_units(state.x, scale).to(y.dtype)

    def iterates(self, y: Array) -> Iterator[Tensor]:
        """Yield x after each step."""
        y = self._checked(y)
        with full_precision(y.device):
            B, rotated, scale = self._normalised(y)
            state = self.solver.start(B, rotated, rotated.new_zeros(*y.shape[:-1], B.shape[1]))
            steps = by_step(*self._schedule(B, rotated))
        for p in steps:
            with full_precision(y.device):
                state = self.solver.step(B, rotated, state, p)
            yield _in_units(state.x, scale).to(y.dtype)

    @torch.no_grad()
    def schedule(self) -> dict[str, Tensor]:
        """Each learned parameter's value at each step, `(steps,)`."""
        y = self._like().new_zeros(self.A.shape[0])
        with full_precision(y.device):
            values = self._schedule(*self._normalised(y)[:2])[1]
        return {name: values[name].squeeze(-1) for name in self.solver.ranges}

    def solve(
        self,
        y: Array,
        *,
        radius: Value | None = None,
        penalty: Value | None = None,
        noise: Value | None = None,
        **options: Unpack[Options],
    ) -> Solution:
        """Carry on from the layer's output with `tv.lasso`, to a tolerance and with a status.

        The answer is that of the convex problem, however the layer was trained. With none of
        `radius`, `penalty` and `noise`, it is the x of least ℓ1 norm with Ax = y.
        """
        if radius is None and penalty is None and noise is None:
            noise = 0.0
        with torch.no_grad():
            init = self(y).nan_to_num(0.0, 0.0, 0.0)
        return lasso(self.A, y, radius=radius, penalty=penalty, noise=noise, init=init, **options)

    def _like(self) -> Tensor:
        like = dtype_like(self.A)
        return next(iter(self.offsets.values())).new_empty(0) if like is None else like

    def _checked(self, y: Array) -> Tensor:
        like, m = self._like(), self.A.shape[0]
        y = as_point(y, "y", like)
        if y.shape[-1] != m:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but A has {m} rows. "
                f"Samples are rows: (*batch, {m})."
            )
        require_alike("y", y, "the layer", like)
        return y

    def _normalised(self, y: Tensor) -> tuple[Preconditioned, Tensor, tuple[Tensor, Tensor]]:
        """A and y at unit scale, the scale of each x, and which samples are not finite."""
        bad = ~y.isfinite().all(-1, keepdim=True)
        y = torch.where(bad, 0.0, widened(y))
        B = Preconditioned(self.A, preconditioner_of(self.A, y.new_empty(0), self.solver.whitens))
        size = root_mean_square(y, B.shape[1])
        return B, B.rotate(y / positive_or(size, 1.0)), (size / B.preconditioner.scale, bad)

    def _schedule(self, B: Preconditioned, y: Tensor) -> tuple[Parameters, dict[str, Tensor]]:
        offsets = {name: offset.unsqueeze(-1) for name, offset in self.offsets.items()}
        solver, like = self.solver, y.new_empty(0)
        p = Parameters(solver.settings, solver.ranges, like, unrolled=True, offsets=offsets)
        return p, solver.schedule(B, p, self.steps)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, method={self.method!r}"


def _in_units(x: Tensor, scale: tuple[Tensor, Tensor]) -> Tensor:
    return torch.where(scale[1], torch.nan, scale[0] * x)


def _learnable(A: LinearOperator) -> LinearOperator:
    """A with a parameter of its own for its entries, unless it already has parameters."""
    if any(True for _ in A.parameters()):
        return A
    if isinstance(A, Dense):
        return Dense(nn.Parameter(A.matrix.detach().to(A._like(None), copy=True)))
    if isinstance(A, Sparse):
        return A.with_values(nn.Parameter(A.values.detach().to(A._like(None), copy=True)))
    raise TypeError(
        f"learn_matrix=True needs a dense or sparse matrix, but A is a {type(A).__name__} with no "
        "parameters. Build it from an nn.Parameter, or pass A.to_dense()."
    )
