"""The simplex and the ℓ1 ball: subtract a threshold, and stop at zero."""

from typing import Any

import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.complex import by_modulus
from torchvi._core.tensors import Value, concrete, on_host
from torchvi._core.vectors import dot
from torchvi.sets.base import Set
from torchvi.sets.derivatives import needs_derivative, perturbation
from torchvi.sets.threshold import find_threshold

# Fewer entries are sorted in about the time of a kernel's call, and need not wait for Numba.
_FEWEST_FOR_KERNEL = 1024


class Simplex(Set):
    """The simplex {x : x ≥ 0, Σx = total}. Its projection is also known as sparsemax.

    A score of −inf is masked: it gets 0.

    Args:
        total: at least 0. A number, or `(*batch,)`.

    Examples:
        >>> Simplex()(torch.tensor([1.0, 0.5, -torch.inf]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: Value = 1.0) -> None:
        super().__init__()
        self.hold("total", total, dims=0)
        self._require_at_least("total", 0)

    def project(self, x: Tensor) -> Tensor:
        if x.shape[-1] == 0:
            raise ValueError("x has no entries, but a Simplex needs at least one.")
        return _project(x, self.read("total", x), signed=False)


class L1Ball(Set):
    """The ball {x : ‖x‖₁ ≤ radius}. A complex entry counts by its modulus.

    Args:
        radius: at least 0. A number, or `(*batch,)`.

    Examples:
        >>> L1Ball(2.0)(torch.tensor([-3.0, 2.0, 0.5]))
        tensor([-1.5000,  0.5000,  0.0000])
    """

    takes_complex = True

    def __init__(self, radius: Value) -> None:
        super().__init__()
        self.hold("radius", radius, dims=0)
        self._require_at_least("radius", 0)

    def project(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return by_modulus(self.project, x)
        return onto_l1_ball(x, self.read("radius", x))


def onto_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    """The projection onto the ℓ1 ball, for a radius `(*batch, 1)`."""
    return x + radius if x.shape[-1] == 0 else _project(x, radius, signed=True)


def _project(x: Tensor, total: Tensor, signed: bool) -> Tensor:
    if not needs_derivative(x, total):
        return _nearest(x, total, signed)
    if concrete(x) and concrete(total):
        return _Projection.apply(x, total, signed)
    # Tracers and torch.func get the same derivative from plain operations that add zero.
    point = _nearest(x.detach(), total.detach(), signed)
    jacobian = _Jacobian(x.detach(), total.detach(), point, signed)
    return point + jacobian.jvp(perturbation(x), perturbation(total))


def _nearest(x: Tensor, total: Tensor, signed: bool) -> Tensor:
    if on_host(x) and x.numel() >= _FEWEST_FOR_KERNEL and _suits_kernel(x, total):
        return _nearest_by_kernel(x, total, signed)
    sizes = x.abs() if signed else x
    # Subtracting the largest entry keeps the threshold accurate when all entries are large.
    shifted = sizes - sizes.amax(-1, keepdim=True)
    point = (shifted - find_threshold(shifted, total)).relu_()
    if not signed:
        return point
    inside = sizes.sum(-1, keepdim=True) <= total
    return torch.where(inside, x, point.minimum(sizes).copysign(x))


def _suits_kernel(x: Tensor, total: Tensor) -> bool:
    floats = x.dtype == total.dtype and x.dtype in (torch.float32, torch.float64)
    return floats and _kernels.serves(x, total)


def _nearest_by_kernel(x: Tensor, total: Tensor, signed: bool) -> Tensor:
    from torchvi._kernels.threshold import project

    n = x.shape[-1]
    x, total = torch.broadcast_tensors(x.detach(), total.detach())
    point = x.new_empty(x.shape)
    rows, totals = x.contiguous().numpy().reshape(-1, n), total.numpy()[..., 0].flatten()
    _kernels.run(project, len(rows), 20 * n, rows, totals, signed, point.numpy().reshape(-1, n))
    return point


class _Jacobian:
    """The projection's derivative. Near x, it projects onto the span of the face that it met."""

    def __init__(self, x: Tensor, total: Tensor, point: Tensor, signed: bool) -> None:
        self.normal, self.positive = point.sign(), total > 0
        self.all_positive = on_host(x) and bool(self.positive.all())
        if not self.all_positive:  # A set of size 0 grows toward the largest entries.
            sizes = x.abs() if signed else x
            peaks = (sizes == sizes.amax(-1, keepdim=True)) * (x.sign() if signed else 1.0)
            self.normal = torch.where(self.positive, self.normal, peaks.to(x.dtype))
        self.support = self.normal.abs() if signed else self.normal
        self.count = self.support.sum(-1, keepdim=True).clamp(min=1)
        self.inside = None
        if signed:
            inside = self.positive & ((point - x).abs_().amax(-1, keepdim=True) == 0)
            self.inside = None if on_host(x) and not inside.any() else inside

    def jvp(self, v: Tensor, total: Tensor) -> Tensor:
        """The change of the projection for a change `v` of x, and one of the total."""
        rise = total / self.count
        if self.inside is not None:
            rise = torch.where(self.inside, 0.0, rise)
        return self.vjp(v)[0] + rise * self.normal

    def vjp(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients for x and for the total. The Jacobian in x is symmetric."""
        mean = dot(self.normal, v) / self.count
        along = torch.addcmul(v, self.normal, -mean) * self.support
        if not self.all_positive:
            along = along * self.positive
        if self.inside is None:
            return along, mean
        return torch.where(self.inside, v, along), torch.where(self.inside, 0.0, mean)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, total: Tensor, signed: bool) -> Tensor:
        point = _nearest(x, total, signed)
        ctx.save_for_backward(x, total, point)
        ctx.save_for_forward(x, total, point)
        ctx.signed = signed
        return point

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        return *_Projection._jacobian(ctx).vjp(grad), None

    @staticmethod
    def jvp(ctx: Any, v: Tensor, total: Tensor, _: None) -> Tensor:
        return _Projection._jacobian(ctx).jvp(v, total)

    @staticmethod
    def _jacobian(ctx: Any) -> _Jacobian:
        x, total, point = (tensor.detach() for tensor in ctx.saved_tensors)
        return _Jacobian(x, total, point, ctx.signed)
