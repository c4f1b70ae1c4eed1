"""Sparse recovery as a layer, from measurements to signals."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.complex import complexified, from_pairs, to_pairs
from torchvi._core.part import require_same_precision
from torchvi._core.tensors import (
    Array,
    Value,
    as_point,
    cast_like,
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
from torchvi.layers.lasso.factorisation import (
    preconditioner_in_graph,
    preconditioner_of,
    root_mean_square,
)
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.lasso.safeguard import no_worse_than_zero
from torchvi.layers.lasso.splitting import LearnedCQ, LearnedProjSM
from torchvi.layers.schedule import by_step, can_repeat, repeat_compiled
from torchvi.operators.algebra import RealForm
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
    """A call's A and y, real and at unit scale."""

    B: Preconditioned
    y: Tensor
    scale: Tensor
    """What multiplies x to give it the user's units."""
    bad: Tensor
    """Which samples are not finite. They run with y = 0."""

    def signal(self, x: Tensor, guard: bool) -> Tensor:
        """x in the user's units. With `guard` it is also made to fit y no worse than zero does."""
        x = no_worse_than_zero(self.B, self.y, x) if guard else x
        x = torch.where(self.bad, torch.nan, self.scale * x)
        return from_pairs(x) if self.B.pairs else x


class UnrolledLasso(nn.Module):
    """y ↦ a sparse x with Ax ≈ y, by `steps` steps of a method whose parameters are learned.

    The default method is vector approximate message passing. On a matrix that does not look random
    it takes Douglas–Rachford steps for the LASSO instead. With every method and on any matrix,
    ‖Ax − y‖ ≤ ‖y‖.

    Scaling y scales x, and scaling A scales x inversely, so a layer trained in one set of units
    works in any other. A sample whose y holds NaN or infinity gives NaN, and spoils no other. If A
    or y is complex then so is x, and its entries shrink by their moduli.

    "adaptive", "projsm", "cq" and "alista" scale A's columns to unit length and weigh the residual
    by (AAᵀ + ridge)⁻¹, from one eigendecomposition that is kept until A changes. A is not factored
    if it has over 2,048 rows, or is sparse or matrix-free with over 2²⁴ entries, where complex rows
    and columns count twice. "adaptive" then takes four conjugate-gradient steps in its place, and
    the others plain gradient steps.

    Args:
        A: one matrix or operator, of shape `(m, n)`.
        steps: the depth.
        method: "adaptive", the default; "projsm" or "cq"; or one of the baselines "ista", "fista",
            "lista" and "alista".
        learn_matrix: whether to train a copy of A too. A sparse one keeps its pattern.

    Examples:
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
        operator = as_operator(A, "A", allow_complex=True)
        if batch_shape(operator) or 0 in operator.shape:
            raise ValueError(
                "A must be one matrix with at least one row and one column, but has shape "
                f"{(*batch_shape(operator), *operator.shape)}. For a matrix a sample, use "
                "tv.lasso or tv.Unrolled."
            )
        self.A = _learnable(operator) if learn_matrix else operator
        self.steps, self.method = int(steps), method
        like = self.A._like(None)
        shape = (RealForm(operator) if operator.is_complex else operator).shape
        self.solver = METHODS[method](shape).to(like)
        self.offsets = nn.ParameterDict(
            {name: nn.Parameter(like.new_zeros(steps)) for name in self.solver.ranges}
        )

    def forward(self, y: Array, *, guard: bool = True) -> Tensor:
        """Recover each sample.

        Args:
            y: the measurements, `(*batch, m)`.
            guard: whether an x that fits y worse than zero is scaled to the multiple that fits
                best. Pass False while training: the scaling hides from the loss that the steps
                diverge, so its gradient cannot shorten them.

        Returns:
            x, `(*batch, n)`.
        """
        y = self._checked(y)
        with full_precision(y.device):
            data, state, p, schedule = self._start(y)
            step = partial(self.solver.step, data.B, data.y)
            if can_repeat() and data.B.preconditioner.matrix is not None:
                state = repeat_compiled(step, state, p, schedule)
            else:
                state = reduce(step, by_step(p, schedule), state)
            return data.signal(state.x, guard).to(y.dtype)

    def iterates(self, y: Array) -> Iterator[Tensor]:
        """Recover each sample, and show the steps.

        Args:
            y: the measurements, `(*batch, m)`.

        Yields:
            x after each step, `(*batch, n)`. The last is the layer's output.
        """
        y = self._checked(y)
        with full_precision(y.device):
            data, state, shared, schedule = self._start(y)
        for p in by_step(shared, schedule):
            with full_precision(y.device):
                state = self.solver.step(data.B, data.y, state, p)
                x = data.signal(state.x, guard=p.index == self.steps - 1)
            yield x.to(y.dtype)

    @torch.no_grad()
    def schedule(self) -> dict[str, Tensor]:
        """Show what the layer has learned.

        Returns:
            For each learned parameter, its value at each step, `(steps,)`.
        """
        y = self._checked(self._like().new_zeros(self.A.shape[0]))
        with full_precision(y.device):
            *_, schedule = self._start(y)
        return {name: schedule[name].squeeze(-1) for name in self.solver.ranges}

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

        Args:
            y: the measurements, `(*batch, m)`.
            radius: minimise ½‖Ax − y‖² over ‖x‖₁ ≤ radius. A number, or `(*batch,)`.
            penalty: minimise ½‖Ax − y‖² + penalty · ‖x‖₁.
            noise: minimise ‖x‖₁ over ‖Ax − y‖ ≤ noise.
            **options: those of every solver.

        Returns:
            A `Solution` whose `x` is `(*batch, n)`.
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
        y = as_point(y, "y", like, allow_complex=True)
        if y.shape[-1] != m:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but A has {m} rows. "
                f"Samples are rows: (*batch, {m})."
            )
        require_same_precision("y", y, "the layer", like)
        return complexified(y) if self.A.is_complex else y

    def _start(self, y: Tensor) -> tuple[_Normalised, Any, Parameters, dict[str, Tensor]]:
        """The data at unit scale, the method's first state, its parameters and their schedule."""
        solver, pairs = self.solver, y.is_complex()
        A, y = (RealForm(self.A), to_pairs(y)) if pairs else (self.A, widened(y))
        n, bad = A.shape[1], ~y.isfinite().all(-1, keepdim=True)
        y = y.masked_fill(bad, 0.0)
        like, size = y.new_empty(0), root_mean_square(y, n)
        factor = preconditioner_in_graph if compiling() else preconditioner_of
        B = Preconditioned(A, factor(self.A, like, solver.whitens, pairs))
        y = B.rotate(y / size.masked_fill(size == 0, 1.0))
        offsets = {name: offset.unsqueeze(-1) for name, offset in self.offsets.items()}
        p = Parameters(solver.settings, solver.ranges, like, unrolled=True, offsets=offsets)
        return (
            _Normalised(B, y, size / B.preconditioner.scale, bad),
            solver.start(B, y, y.new_zeros(*y.shape[:-1], n)),
            p,
            solver.schedule(B, p, self.steps),
        )

    def extra_repr(self) -> str:
        return f"steps={self.steps}, method={self.method!r}"


def _learnable(A: LinearOperator) -> LinearOperator:
    """A with a parameter of its own for its entries, unless it already has parameters."""
    if any(True for _ in A.parameters()):
        return A
    if isinstance(A, Dense):
        return Dense(nn.Parameter(cast_like(A.matrix.detach(), A._like(None)).clone()))
    if isinstance(A, Sparse):
        return A.with_values(nn.Parameter(cast_like(A.values.detach(), A._like(None)).clone()))
    raise TypeError(
        f"learn_matrix=True needs a dense or sparse matrix, but A is a {type(A).__name__} with no "
        "parameters. Build it from an nn.Parameter, or pass A.to_dense()."
    )
