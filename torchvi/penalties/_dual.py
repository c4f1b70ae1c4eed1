"""The dual of a sum of norms, Σ radiiᵢ ‖zᵢ‖, which total variation and its relatives share."""

import math

import numpy as np
import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.part import Part
from torchvi._core.tensors import on_host
from torchvi._core.vectors import divide
from torchvi.operators.filters import PlanarDifference
from torchvi.sets.groups import Groups
from torchvi.sets.simple import Box


class Planes(Groups):
    """Groups of a `PlanarDifference`'s output: one for each pixel, or for each pixel and axis."""

    def __init__(self, D: PlanarDifference, isotropic: bool) -> None:
        Part.__init__(self)
        self.pixels, self.per_pixel = math.prod(D.grid), 1 if isotropic else len(D.grid)
        self.size, self.count = D.shape[0], self.per_pixel * self.pixels
        self.largest = self.size // self.count

    def sum(self, x: Tensor) -> Tensor:
        first, *others = x.unflatten(-1, (self.per_pixel, self.largest, self.pixels)).unbind(-2)
        return sum(others, first).flatten(-2)

    def spread(self, values: Tensor) -> Tensor:
        planes = values.unflatten(-1, (self.per_pixel, 1, self.pixels))
        return planes.expand(*planes.shape[:-2], self.largest, -1).flatten(-3)


class Conjugate(Part):
    """The convex conjugate of a sum over groups of z. Without `groups`, each entry is one."""

    def __init__(self, groups: Groups | None) -> None:
        super().__init__()
        self.groups = groups

    def prox(self, w: Tensor, step: Tensor) -> Tensor:
        """The proximal map."""
        raise NotImplementedError

    def sum(self, z: Tensor) -> Tensor:
        """The sum of each group."""
        return z if self.groups is None else self.groups.sum(z)

    def spread(self, values: Tensor) -> Tensor:
        """Each group's value at each of its entries."""
        return values if self.groups is None else self.groups.spread(values)

    def times(self, factors: Tensor, z: Tensor) -> Tensor:
        """Each group of z times its factor."""
        if not isinstance(groups := self.groups, Planes):
            return self.spread(factors) * z
        planes = z.unflatten(-1, (groups.per_pixel, groups.largest, groups.pixels))
        return (factors.unflatten(-1, (groups.per_pixel, 1, groups.pixels)) * planes).flatten(-3)

    def sizes(self, z: Tensor) -> Tensor:
        """The norm of each group. Its derivative at 0 is 0."""
        if self.groups is None:
            return z.abs()
        squares = self.groups.sum(z * z)
        if not torch.is_grad_enabled():
            return squares.sqrt()
        return squares.masked_fill(squares == 0, 1.0).sqrt().masked_fill(squares == 0, 0.0)

    def directions(self, z: Tensor, sizes: Tensor) -> Tensor:
        """Each group over its norm, or 0."""
        return self.times(divide(1.0, sizes), z)


class Balls(Conjugate):
    """The conjugate of Σ radiiᵢ ‖zᵢ‖, which is the constraint ‖pᵢ‖ ≤ radiiᵢ."""

    radii: Tensor

    def __init__(self, radii: Tensor, groups: Groups | None) -> None:
        super().__init__(groups)
        self.hold("radii", radii, dims=1)

    def prox(self, w: Tensor, step: Tensor) -> Tensor:
        radii = self.radii
        if self.groups is None:
            return w.clamp(-radii, radii)
        if not torch.is_grad_enabled():
            sizes = self.sizes(w).clamp_(min=torch.finfo(w.dtype).tiny)
            return self.times((radii / sizes).clamp_(max=1), w)
        sizes = self.sizes(w)
        inside = sizes < radii
        return self.times(divide(radii.masked_fill(inside, 0.0), sizes) + inside, w)

    def linearised(self, p: Tensor, z: Tensor) -> "Tangents":
        """The conjugate of the sum's quadratic model at z, given the multiplier p."""
        radii, sizes = self.radii, self.sizes(p)
        normals = self.directions(p, sizes)
        free = radii == 0
        if not on_host(free) or free.any():  # These have no multiplier to tell their direction.
            normals = normals + self.directions(z, self.sizes(z) * free)
        # An inexact z is nowhere exactly 0, but p is exactly on its sphere, or well inside it.
        along = self.sum(normals * z)
        jumps = (along > 0) & (sizes >= (1 - 4 * torch.finfo(p.dtype).eps) * radii)
        compliance = (along * jumps / radii).masked_fill(free, torch.inf)
        return Tangents(compliance, self.times(jumps.to(p.dtype), normals), self.groups)


class Tangents(Conjugate):
    """The conjugate of that quadratic model, in which the groups that are at zero stay there.

    It is ½ Σ complianceᵢ ‖pᵢ‖² subject to pᵢ ⊥ normalsᵢ. A group at zero has neither. Another has
    the direction of zᵢ for its normal, and the compliance ‖zᵢ‖ / radiiᵢ.
    """

    compliance: Tensor
    normals: Tensor

    def __init__(self, compliance: Tensor, normals: Tensor, groups: Groups | None) -> None:
        super().__init__(groups)
        self.hold("compliance", compliance, dims=1)
        self.hold("normals", normals, dims=1)

    def prox(self, w: Tensor, step: Tensor) -> Tensor:
        return self.times(self.slopes(step), self.across(w))

    def across(self, w: Tensor) -> Tensor:
        """The part of w that is orthogonal to the normals."""
        return w - self.times(self.sum(self.normals * w), self.normals)

    def slopes(self, step: Tensor | float) -> Tensor:
        """The factor by which `prox` shortens that part, in each group."""
        return (1 + step * self.compliance).reciprocal()


def denoise_compiled(
    D: PlanarDifference,
    dual: Conjugate,
    box: Box | None,
    y: Tensor,
    p: Tensor,
    tolerances: tuple[Tensor | float, float, int],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run the kernel on min ½‖x − y‖² + g(Dx) over the box, where `dual` is the conjugate of g.

    Args:
        p: the multipliers to start from, with the whole batch.
        tolerances: rtol, which may be `(*batch, 1)`, atol and the most steps.

    Returns:
        x, p, the kernel's four numbers, and the steps.
    """
    from torchvi._kernels.total_variation import denoise

    assert isinstance(dual.groups, Planes)
    batch, pixels, grid = p.shape[:-1], dual.groups.pixels, D.grid

    def rows(tensor: Tensor) -> Tensor:
        """`(*batch, planes · pixels)` as `(1 or samples, planes, pixels)`."""
        shared = tensor.shape[:-1].numel() == 1
        tensor = tensor.detach() if shared else tensor.detach().expand(*batch, -1)
        return tensor.reshape(-1, tensor.shape[-1] // pixels, pixels).contiguous()

    none = y.new_empty(1, 0, pixels)
    bounds, normals = none, none
    if box is not None:
        ends = torch.broadcast_tensors(box.read("lower", y), box.read("upper", y))
        bounds = rows(torch.cat([end.expand(*end.shape[:-1], pixels) for end in ends], -1))
    if isinstance(dual, Balls):
        radii = dual.radii
    else:
        assert isinstance(dual, Tangents)
        radii, normals = dual.slopes(1 / (4 * len(grid))), rows(dual.normals)
    inside = np.ones((len(grid), *grid), np.uint8)
    for axis, plane in enumerate(inside):
        np.moveaxis(plane, axis, 0)[-1] = 0
    strides = np.array([math.prod(grid[axis + 1 :]) for axis in range(len(grid))], np.int64)

    count, (rtol, atol, max_steps) = batch.numel(), tolerances
    channels = y.unflatten(-1, (pixels, D.channels)).mT.flatten(-2)
    p = p.detach().clone(memory_format=torch.contiguous_format)
    x, numbers = y.new_empty(count, D.channels, pixels), y.new_empty(count, 4, dtype=torch.float64)
    steps = torch.empty(count, dtype=torch.int64, device=y.device)
    rtols = (numbers.new_zeros(*batch, 1) + rtol).flatten()
    results = (x, p.view(count, D.shape[0] // pixels, pixels), numbers, steps)
    flag = _kernels.stop_flag()
    _kernels.run(
        denoise,
        count,
        10.0 * D.shape[0] * min(max_steps, 200),
        tuple(tensor.numpy() for tensor in (rows(channels), bounds, rows(radii), normals)),
        (strides, inside.reshape(len(grid), pixels), dual.groups.per_pixel),
        (rtols.numpy(), float(atol), int(max_steps)),
        tuple(tensor.numpy() for tensor in results),
        flag,
        flag=flag,
    )
    return x.mT.reshape(*batch, D.shape[1]), p, numbers.view(*batch, 4), steps.view(batch)
