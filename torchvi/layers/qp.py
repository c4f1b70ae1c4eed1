"""A quadratic program as a layer."""

from typing import Any, Unpack

import torch
from torch import Tensor, nn

from torchvi._core.batching import dtype_like
from torchvi._core.part import Part
from torchvi._core.tensors import Array, Value
from torchvi.auto.qp import QPSolution, run
from torchvi.engine.options import Controls, Options
from torchvi.engine.solution import Solution
from torchvi.operators.convert import Matrix
from torchvi.problems.qp.matrices import Matrices, unless_empty

_VECTORS = ("h", "b", "lb", "ub")


class QPLayer(Part):
    """q ↦ argmin ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    The arguments are those of `tv.qp`. An `nn.Parameter` among them is trained. The scaling and
    the shared factorisation are kept from call to call, until a matrix changes. A call may replace
    h, b, lb or ub. For matrices that a network computes, call `tv.qp` in its `forward`.

    >>> import torch
    >>> sparsemax = QPLayer(torch.eye(3), A=torch.ones(1, 3), b=1.0, lb=0.0)
    >>> sparsemax(-torch.tensor([1.0, 0.5, -2.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    _unnamed = "matrices"

    def __init__(
        self,
        P: Matrix | None,
        G: Matrix | None = None,
        h: Value | None = None,
        A: Matrix | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        Controls.of(options)
        with torch.inference_mode(False):  # So that the layer can be trained through later.
            P, G, A, *vectors = map(_ordinary, (P, G, A, h, b, lb, ub))
            self.matrices, self.options = Matrices(P, G, A, [lb, ub]), options
            for name, value in zip(_VECTORS, vectors, strict=True):
                self.hold(name, unless_empty(value, name), dims=1)

    def forward(
        self,
        q: Array,
        *,
        h: Value | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
    ) -> Tensor:
        """The minimiser for each sample of q, `(*batch, n)`."""
        return self.solve(q, h=h, b=b, lb=lb, ub=ub).x

    def solve(
        self,
        q: Array,
        *,
        h: Value | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
        init: Array | Solution | None = None,
    ) -> QPSolution:
        """The whole solution, with each sample's status and multipliers."""
        own = [("q", q)] if isinstance(q, Tensor) and q.is_floating_point() else []
        like = dtype_like(self, *own)
        vectors = [
            self._own(name, like) if given is None else given
            for name, given in zip(_VECTORS, (h, b, lb, ub), strict=True)
        ]
        return run(self.matrices, [q, *vectors], init, self.options)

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
