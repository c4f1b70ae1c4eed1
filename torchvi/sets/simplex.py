"""The simplex and the ℓ1 ball: subtract a threshold, and stop at zero."""

from typing import Any

import torch
from torch import Tensor

from torchvi._core.tensors import Value, concrete, on_host
from torchvi._core.vectors import dot
from torchvi.sets.base import Set
from torchvi.sets.search import with_slope
from torchvi.sets.threshold import by_chunks, find_threshold


class Simplex(Set):
    """The simplex {x : x ≥ 0, Σx = total}. Its projection is also known as sparsemax.

    A score of −inf is masked: it gets 0.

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
    """The ball {x : ‖x‖₁ ≤ radius}.

    >>> L1Ball(2.0)(torch.tensor([-3.0, 2.0, 0.5]))
    tensor([-1.5000,  0.5000,  0.0000])
    """

    def __init__(self, radius: Value) -> None:
        super().__init__()
        self.hold("radius", radius, dims=0)
        self._require_at_least("radius", 0)

    def project(self, x: Tensor) -> Tensor:
        return onto_l1_ball(x, self.read("radius", x))


def onto_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    """The projection onto the ℓ1 ball, for a radius `(*batch, 1)`."""
    return x + radius if x.shape[-1] == 0 else _project(x, radius, signed=True)


def _project(x: Tensor, total: Tensor, signed: bool) -> Tensor:
    if concrete(x):
        return _Projection.apply(x, total, signed)
    # Tracers and torch.func get the same derivative from plain operations that add zero.
    point = _nearest(x.detach(), total.detach(), signed)
    linear = _Face(x.detach(), total.detach(), point, signed).push(x.nan_to_num(0, 0, 0), total)
    return with_slope(point, linear)


def _nearest(x: Tensor, total: Tensor, signed: bool) -> Tensor:
    return by_chunks(_nearest_in_ball if signed else _nearest_in_simplex, x, total)


def _nearest_in_simplex(x: Tensor, total: Tensor) -> Tensor:
    # Measured from the largest entry, the threshold keeps its digits whatever the offset.
    shifted = x - (x.amax(-1, keepdim=True) + torch.zeros_like(total))
    return shifted.sub_(find_threshold(shifted, total)).relu_()


def _nearest_in_ball(x: Tensor, radius: Tensor) -> Tensor:
    sizes = x.abs()
    inside = sizes.sum(-1, keepdim=True) <= radius
    shifted = sizes - torch.where(inside, 0.0, sizes.amax(-1, keepdim=True))
    threshold = find_threshold(shifted, torch.where(inside, 0.0, radius))
    return shifted.sub_(torch.where(inside, 0.0, threshold)).relu_().copysign(x)


class _Face:
    """The face on which a projection landed. Near x, the projection is the one onto its span."""

    def __init__(self, x: Tensor, total: Tensor, point: Tensor, signed: bool) -> None:
        self.normal, self.open = point.sign(), total > 0
        if not (on_host(x) and self.open.all()):  # From nothing, the set grows toward the peaks.
            sizes = x.abs() if signed else x
            peaks = (sizes == sizes.amax(-1, keepdim=True)) * (x.sign() if signed else 1.0)
            self.normal = torch.where(self.open, self.normal, peaks.to(x.dtype))
        self.support = self.normal.abs() if signed else self.normal
        self.count = self.support.sum(-1, keepdim=True).clamp(min=1)
        self.inside = self.open & (x.abs().sum(-1, keepdim=True) <= total) if signed else None

    def push(self, v: Tensor, total: Tensor) -> Tensor:
        """The change of the projection for a change `v` of x, and one of the total."""
        share = total.nan_to_num(0, 0, 0) / self.count
        if self.inside is not None:
            share = torch.where(self.inside, 0.0, share)
        return self.pull(v)[0] + share * self.normal

    def pull(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients for x and for the total. The Jacobian in x is symmetric."""
        mean = dot(self.normal, v) / self.count
        along = torch.addcmul(v, self.normal, -mean) * self.support
        if not (on_host(v) and self.open.all()):
            along = along * self.open
        if self.inside is None or (on_host(v) and not self.inside.any()):
            return along, mean
        return torch.where(self.inside, v, along), torch.where(self.inside, 0.0, mean)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, total: Tensor, signed: bool) -> Tensor:
        point = _nearest(x, total, signed)
        ctx.save_for_backward(x, total, point)
        ctx.signed = signed
        return point

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        x, total, point = (tensor.detach() for tensor in ctx.saved_tensors)
        return *_Face(x, total, point, ctx.signed).pull(grad), None
