"""The proximal map of a structured VI in (x, λ), its smoothing on boxes, and its derivative."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import divide, join
from torchvi.engine.method import UnsuitableError
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import Term, is_box, is_separable
from torchvi.sets.base import Reals, Set

Derivative = Tensor | Linear
"""A diagonal `(*batch, n)`, a matrix `(*batch, n, n)`, or a function that applies the matrix."""


def linearise(
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    kind: Literal["diagonal", "matrix", "symmetric", "products"],
) -> tuple[Tensor, Derivative]:
    """A function's value and its Jacobian, with zeros where a derivative is not finite."""
    try:
        jacobian = Jacobian(function, x, differentiable=True)
        if kind in ("diagonal", "matrix"):
            J = jacobian.matrix() if kind == "matrix" else jacobian.transposed(torch.ones_like(x))
            return jacobian.value, J.nan_to_num(0.0, 0.0, 0.0)
        product = jacobian.transposed if kind == "symmetric" else jacobian.times
        product(torch.zeros_like(x))  # So that a failure shows here.
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise UnsuitableError(
            f"Newton needs the Jacobians of f and of the projection, but autograd failed: {error} "
            "Write them in torch operations, or use tv.solve, which then takes first-order steps."
        ) from error
    return jacobian.value, lambda v: product(v).nan_to_num(0.0, 0.0, 0.0)


def is_unconstrained(term: Term) -> bool:
    """Whether the proximal map is the identity."""
    return term.penalty is None and isinstance(term.domain, Reals)


def is_smoothed(term: Term) -> bool:
    """Whether the proximal map has corners that `Proximal` can round."""
    return term.penalty is None and is_box(term.domain) and not is_unconstrained(term)


class Proximal:
    """z ↦ (prox of each block, λ).

    Args:
        step: `(*batch, size + multipliers)`, constant within each block.
        smoothing: μ, `(*batch, 1)`, or None for 0. The projection onto a box is replaced by the
            Chen–Harker–Kanzow–Smale function, the proximal map of the barrier −μ² Σ log(slack).
    """

    def __init__(self, problem: StructuredVI, step: Tensor, smoothing: Tensor | None) -> None:
        self.problem, self.step, self.smoothing = problem, step, smoothing

    def __call__(self, z: Tensor) -> Tensor:
        parts = [self._block(block, step, part) for block, step, part in self._each(z)]
        return join([*parts, z[..., self.problem.size :]] if self.problem.multipliers else parts)

    def linearise(self, z: Tensor, dense: bool) -> tuple[Tensor, list[Derivative]]:
        """The value, and the Jacobian of each block and of λ."""
        pairs = [self._linearise(*each, dense) for each in self._each(z)]
        if self.problem.multipliers:
            multiplier = z[..., self.problem.size :]
            pairs.append((multiplier, torch.ones_like(multiplier)))
        return join([value for value, _ in pairs]), [derivative for _, derivative in pairs]

    def _each(self, z: Tensor) -> Iterator[tuple[Term, Tensor, Tensor]]:
        start = 0
        for block in self.problem.blocks:
            whole = block.size == z.shape[-1]
            part = z if whole else z[..., start : start + block.size]
            yield block, self.step[..., start : start + 1], part
            start += block.size

    def _block(self, block: Term, step: Tensor, z: Tensor) -> Tensor:
        if self.smoothing is not None and is_smoothed(block):
            return _smoothed(block.domain, z, self.smoothing * step.sqrt())[0]
        return block.prox(z, step)

    def _linearise(
        self, block: Term, step: Tensor, z: Tensor, dense: bool
    ) -> tuple[Tensor, Derivative]:
        if self.smoothing is not None and is_smoothed(block):
            return _smoothed(block.domain, z, self.smoothing * step.sqrt())
        prox = partial(block.prox, step=step)
        if not is_separable(block):
            return linearise(prox, z, "matrix" if dense else "symmetric")
        if block.penalty is None:
            x = prox(z)
            return x, (x == z).to(z.dtype)
        return linearise(prox, z, "diagonal")


def _smoothed(box: Set, z: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed projection onto a box, and its derivative. A width of 0 gives the projection."""
    x, far = box.project(z), torch.full_like(z, torch.finfo(z.dtype).max / 8)
    lower, upper = box.project(-far), box.project(far)
    slope = (x == z).to(z.dtype)
    for sign, slack in ((1, z - lower), (-1, upper - z)):
        root = torch.hypot(slack, (2 * width).clamp(min=torch.finfo(z.dtype).tiny ** 0.5))
        lift = width * divide(2 * width, slack.abs() + root)
        x, slope = x + sign * lift, slope - torch.where(slack < 0, -lift, lift) / root
    return x.clamp(lower, upper), slope
