"""What a proximal map, a softmax and a quadratic program with entropy all minimise."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchvi._core.compat import tracing_mode_active, unwrapped
from torchvi._core.vectors import times
from torchvi.sets.derivatives import perturbation

# Logits below this have entries under 1e-200, which are not held to a relative accuracy.
NEGLIGIBLE = -460.0


class Objective(NamedTuple):
    """weight · entropy(x) + ½xᵀPx − ⟨scores, x⟩. A score of −inf holds its entry at zero."""

    scores: Tensor
    weight: Tensor
    """Positive, `(*batch, 1)`."""
    diagonal: Tensor | None = None
    """P, if it is diagonal and not zero."""
    matrix: Tensor | None = None
    """P, if it is not diagonal."""

    def curved(self, x: Tensor) -> Tensor | float:
        """Px."""
        if self.matrix is not None:
            return times(self.matrix, x)
        return 0.0 if self.diagonal is None else self.diagonal * x

    def detach(self) -> "Objective":
        return Objective(*(t if t is None else t.detach() for t in self))  # type: ignore[arg-type]

    def perturbation(self) -> "Objective":
        """Zeros with the derivatives of each tensor."""
        return Objective(*(t if t is None else perturbation(t) for t in self))  # type: ignore[arg-type]


class Minimiser(Protocol):
    """The minimiser of an `Objective` on a `Region`, in float64 and without gradient."""

    @property
    def x(self) -> Tensor: ...

    @property
    def logits(self) -> Tensor:
        """Those of x, or for an entry that a box clamps, the logit before clamping."""

    @property
    def error(self) -> Tensor:
        """An estimate of the largest relative error of an entry, `(*batch, 1)`."""

    @property
    def steps(self) -> Tensor:
        """`(*batch, 1)`."""

    @property
    def infeasible(self) -> Tensor:
        """Whether the sample is proved to have no point with a finite objective, `(*batch, 1)`."""

    def derivative(self, v: Tensor) -> Tensor:
        """(dx/dscores) · v. That matrix is symmetric. v may have more batch dimensions."""

    def logit_derivative(self, v: Tensor) -> Tensor:
        """(dlogits/dscores) · v."""


class Region(Protocol):
    """A set of linear constraints, in the form that suits its structure."""

    def minimise(self, objective: Objective) -> Minimiser:
        """Find the minimiser."""

    def differentiable(self, found: Minimiser, objective: Objective) -> Tensor:
        """`found.x`, with two derivatives in the tensors of the objective and of this region."""


def readable(x: Tensor) -> bool:
    """Whether a loop may look at `x` to leave early. `torch.func` only wraps values, so it may."""
    if torch.compiler.is_compiling() or tracing_mode_active():
        return False
    return type(unwrapped(x)) is Tensor and not x.is_meta


def any_of(flags: Tensor) -> bool:
    """Whether a `readable` tensor has a true entry, in any sample of a `vmap` too."""
    plain = unwrapped(flags)
    return plain is None or bool(plain.any())


def largest(v: Tensor) -> Tensor:
    """‖v‖∞ for each sample."""
    return v.abs().amax(-1, keepdim=True) if v.shape[-1] else v.new_zeros(*v.shape[:-1], 1)


def overflows(x: Tensor, eps: float) -> Tensor:
    """Whether a sample is too large for the dtype of data with the rounding error `eps`."""
    dtype = torch.float64 if eps < torch.finfo(torch.float32).eps else torch.float32
    return ~(largest(x) <= torch.finfo(dtype).max)
