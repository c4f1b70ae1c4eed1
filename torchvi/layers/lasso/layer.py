"""Sparse recovery as a layer, from measurements to signals."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.part import require_alike
from torchvi._core.tensors import (
    Array,
    Value,
    as_point,
    compiling,
    full_precision,
    require_choice,
    require_count,
    widened,
)
from torchvi.auto.lasso import lasso
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solution import Solution
from torchvi.layers.lasso.adaptive import Adaptive
from torchvi.layers.lasso.base import RecoveryMethod
from torchvi.layers.lasso.baselines import ALISTA, FISTA, ISTA, LISTA
from torchvi.layers.lasso.compiled import preconditioner_in_graph
from torchvi.layers.lasso.factorisation import preconditioner_of, root_mean_square
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.lasso.safeguard import no_worse_than_zero
from torchvi.layers.lasso.splitting import LearnedCQ, LearnedProjSM
from torchvi.layers.schedule import Scheduled, by_step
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


class _Normalised(NamedTuple):
    """A call's A and y at unit scale, and the way back."""

    B: Preconditioned
    y: Tensor
    scale: Tensor
    """What multiplies x to give it the user's units."""
    bad: Tensor
    """Which samples are not finite. They run with y = 0."""

    def signal(self, x: Tensor, last: bool) -> Tensor:
        """x in the user's units. The `last` x is also made to fit y no worse than zero does."""
        x = no_worse_than_zero(self.B, self.y, x) if last else x
        return torch.where(self.bad, torch.nan, self.scale * x)


class UnrolledLasso(nn.Module):
    """y ↦ a sparse x with Ax ≈ y, by `steps` steps of a method whose parameters are learned.

    Scaling y scales x, and scaling A scales x inversely, so a layer trained in one set of units
    works in any other. A sample whose y holds NaN or infinity gives NaN, and spoils no other.
    On any matrix, every method's x has ‖Ax − y‖ ≤ ‖y‖.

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
            data, state, steps = self._start(y)
            for p in steps:
                state = self.solver.step(data.B, data.y, state, p)
            return data.signal(state.x, last=True).to(y.dtype)

    def iterates(self, y: Array) -> Iterator[Tensor]:
        """Yield x after each step. The last is the layer's output."""
        y = self._checked(y)
        with full_precision(y.device):
            data, state, steps = self._start(y)
        for p in steps:
            with full_precision(y.device):
                state = self.solver.step(data.B, data.y, state, p)
                x = data.signal(state.x, last=p is steps[-1])
            yield x.to(y.dtype)

    @torch.no_grad()
    def schedule(self) -> dict[str, Tensor]:
        """Each learned parameter's value at each step, `(steps,)`."""
        y = self._like().new_zeros(self.A.shape[0])
        with full_precision(y.device):
            steps = self._start(y)[2]
        return {name: torch.cat([p(name) for p in steps]) for name in self.solver.ranges}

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

    def _start(self, y: Tensor) -> tuple[_Normalised, Any, list[Scheduled]]:
        """The data at unit scale, the method's first state, and each step's parameters."""
        solver, n, bad = self.solver, self.A.shape[1], ~y.isfinite().all(-1, keepdim=True)
        y = widened(y).masked_fill(bad, 0.0)
        like, size = y.new_empty(0), root_mean_square(y, n)
        factor = preconditioner_in_graph if compiling() else preconditioner_of
        B = Preconditioned(self.A, factor(self.A, like, solver.whitens))
        y = B.rotate(y / size.masked_fill(size == 0, 1.0))
        offsets = {name: offset.unsqueeze(-1) for name, offset in self.offsets.items()}
        p = Parameters(solver.settings, solver.ranges, like, unrolled=True, offsets=offsets)
        return (
            _Normalised(B, y, size / B.preconditioner.scale, bad),
            solver.start(B, y, y.new_zeros(*y.shape[:-1], n)),
            by_step(p, solver.schedule(B, p, self.steps)),
        )

    def extra_repr(self) -> str:
        return f"steps={self.steps}, method={self.method!r}"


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
