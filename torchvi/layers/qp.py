"""A quadratic program as a layer."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.part import Part
from torchvi._core.tensors import Array, Value, uncompiled
from torchvi.auto.entropic_qp import solve_entropic_qp
from torchvi.auto.qp import solve_qp
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.solution import Solution
from torchvi.operators.convert import Matrix
from torchvi.problems.qp.matrices import Matrices, unless_empty
from torchvi.problems.qp.problem import QP
from torchvi.solvers.qp.solution import QPSolution

_VECTORS = ("h", "b", "lb", "ub")


class QPLayer(Part):
    """q ↦ argmin ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    An `nn.Parameter` among the arguments is trained. A call may replace any of them. The layer
    keeps the order in which it factors sparse matrices for as long as their pattern stays the same.

    Args:
        P: `(n, n)`, positive semidefinite. A number means that multiple of the identity.
        G: `(m, n)`.
        h: `(m,)`.
        A: `(p, n)`.
        b: `(p,)`.
        lb: `(n,)`.
        ub: `(n,)`.
        soft: the price of each unit by which a row of G or A is violated.
        cones: sizes. The last rows of h − Gx lie in second-order cones of these sizes.
        entropy: a positive weight that adds entropy · Σ xᵢ log xᵢ to the objective.
        **options: those of every solver.

    Examples:
        >>> import torch
        >>> sparsemax = QPLayer(1.0, A=torch.ones(1, 3), b=1.0, lb=0.0)
        >>> sparsemax(-torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    _unnamed = ("matrices",)
    soft: Tensor | float | None

    def __init__(
        self,
        P: Matrix | None,
        G: Matrix | None = None,
        h: Value | None = None,
        A: Matrix | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
        *,
        soft: Value | None = None,
        cones: Sequence[int] | None = None,
        entropy: Value | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        ResolvedOptions.of(options)
        with torch.inference_mode(False):  # So that the layer can be trained through later.
            P, G, A, soft, *vectors = map(_ordinary, (P, G, A, soft, h, b, lb, ub))
            self.matrices, self.options = Matrices(P, G, A, [lb, ub], cones), options
            for name, value in zip(_VECTORS, vectors, strict=True):
                self.hold(name, unless_empty(value, name), dims=1)
            self.hold("soft", soft, dims=0)
            self.hold("entropy", _ordinary(entropy), dims=0)
        batch_shape(self.matrices)
        dtype_like(self.matrices)

    def forward(
        self,
        q: Array,
        *,
        h: Value | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
        P: Matrix | None = None,
        G: Matrix | None = None,
        A: Matrix | None = None,
    ) -> Tensor:
        """Solve the program for each sample of q.

        Args:
            q: the linear term, `(*batch, n)`.
            h: replaces the layer's own for this call, `(*batch, m)` or a number.
            b: likewise, `(*batch, p)` or a number.
            lb: likewise, `(*batch, n)` or a number.
            ub: likewise, `(*batch, n)` or a number.
            P: replaces the layer's own for this call, `(*batch, n, n)`.
            G: likewise, `(*batch, m, n)`.
            A: likewise, `(*batch, p, n)`.

        Returns:
            The minimisers, `(*batch, n)`.
        """
        return self.solve(q, h=h, b=b, lb=lb, ub=ub, P=P, G=G, A=A).x

    @uncompiled
    def solve(
        self,
        q: Array,
        *,
        h: Value | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
        init: Array | Solution | None = None,
        P: Matrix | None = None,
        G: Matrix | None = None,
        A: Matrix | None = None,
    ) -> QPSolution:
        """Solve as `forward` does, and keep the whole solution.

        Args:
            q: the linear term, `(*batch, n)`.
            h: replaces the layer's own for this call, `(*batch, m)` or a number.
            b: likewise, `(*batch, p)` or a number.
            lb: likewise, `(*batch, n)` or a number.
            ub: likewise, `(*batch, n)` or a number.
            init: a starting point `(*batch, n)`, or an earlier solution.
            P: replaces the layer's own for this call, `(*batch, n, n)`.
            G: likewise, `(*batch, m, n)`.
            A: likewise, `(*batch, p, n)`.

        Returns:
            A `tv.QPSolution`, with each sample's status and multipliers.
        """
        own = [("q", q)] if isinstance(q, Tensor) and q.is_floating_point() else []
        like = dtype_like(self, *own)
        h, b, lb, ub = (
            self._own(name, like) if given is None else given
            for name, given in zip(_VECTORS, (h, b, lb, ub), strict=True)
        )
        soft = self._own("soft", like) if "soft" in self._dims else None  # Old pickles have none.
        matrices = self.matrices
        if P is not None or G is not None or A is not None:
            P, G, A = (
                getattr(matrices, name) if given is None and name not in matrices.absent else given
                for name, given in zip("PGA", (P, G, A), strict=True)
            )
            matrices = Matrices(P, G, A, [q], matrices.cones).sharing(matrices)
        problem = QP(matrices, q, h=h, b=b, lb=lb, ub=ub, soft=soft)
        problem.require_ordered_bounds()
        if "entropy" in self._dims and (entropy := self._own("entropy", like)) is not None:
            return solve_entropic_qp(problem, entropy, init, ResolvedOptions.of(self.options))
        return solve_qp(problem, init, ResolvedOptions.of(self.options))

    def _own(self, name: str, like: Tensor | None) -> Value | None:
        """A held vector. One that came as a list or as integers takes the others' dtype."""
        value = getattr(self, name)
        if name not in self._adaptable:
            return value
        return value.to(torch.get_default_dtype()) if like is None else value.to(like)


def _ordinary(value: Any) -> Any:
    """A copy in place of a constant that was made in inference mode, which autograd refuses."""
    constant = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
    return value.clone() if constant and value.is_inference() else value
