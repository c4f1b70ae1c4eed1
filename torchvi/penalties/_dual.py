"""The dual of a sum of norms, Σ radiiᵢ ‖zᵢ‖, which total variation and its relatives share."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi import _kernels
from torchvi._core.part import Part
from torchvi._core.tensors import on_host
from torchvi._core.vectors import divide, join, positive_or, power_of_two
from torchvi.operators.filters import PlanarDifference
from torchvi.sets.groups import Groups
from torchvi.sets.simple import Box

# Pixels that the kernel takes through a whole step together, while they are in the fastest cache.
_BLOCK = 1024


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
        jumps = (along > 0) & (sizes >= (1 - max(8 * torch.finfo(p.dtype).eps, 1e-11)) * radii)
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


@torch.no_grad()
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
        x, p, the first four of the kernel's numbers, and the steps.
    """
    from torchvi._kernels.total_variation import denoise

    batch, grid, pixels = p.shape[:-1], D.grid, math.prod(D.grid)
    count, planes, (rtol, atol, max_steps) = batch.numel(), D.shape[0] // pixels, tolerances
    strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
    inside = np.ones((len(grid), *grid), np.uint8)
    for axis, plane in enumerate(inside):
        np.moveaxis(plane, axis, 0)[-1] = 0

    # The kernel works in a unit near the mean of |x| and |y|, so that its squares stay in range.
    bounds = normals = y[..., :0]
    size = y.abs().sum(-1, keepdim=True)
    if box is not None:
        ends = torch.broadcast_tensors(box.read("lower", y), box.read("upper", y), y)[:2]
        bounds, size = torch.cat(ends, -1), size + box.project(y).abs().sum(-1, keepdim=True)
    unit = power_of_two(positive_or(size / pixels, 1.0))
    if isinstance(dual, Tangents):
        radii, normals, units = dual.slopes(1 / (4 * len(grid))), dual.normals, unit.double()
    else:
        radii, units = dual.read("radii", y) / unit, unit.double() ** 2
    channels = (y / unit).unflatten(-1, (pixels, D.channels)).mT.flatten(-2)
    data = [
        tensor.expand(*batch, -1).reshape(count, tensor.shape[-1] // pixels, pixels).contiguous()
        for tensor in (channels, bounds / unit, radii, normals)
    ]
    p = pad(p.unflatten(-1, (planes, pixels)), (strides[0], 0)).div_(unit.unsqueeze(-1))
    p = p.reshape(count, planes, strides[0] + pixels)
    x = y.new_zeros(count, D.channels, pixels + strides[0])
    arrays = *data, x, p, p.clone(), y.new_empty(count, planes + 2, min(_BLOCK, pixels))
    limits = join([units * 0 + rtol, atol / units]).expand(*batch, 2).reshape(count, 2).contiguous()
    numbers, flag = limits.new_empty(count, 5), _kernels.stop_flag()
    _kernels.run(
        denoise,
        count,
        D.shape[0] * min(max_steps, 200),
        tuple(tensor.numpy() for tensor in arrays),
        (np.array(strides, np.int64), inside.reshape(len(grid), pixels)),
        limits.numpy(),
        int(max_steps),
        numbers.numpy(),
        flag,
        flag=flag,
    )
    x = x[..., :pixels].mT.reshape(*batch, D.shape[1]).mul_(unit)
    p, numbers = (
        torch.cat(p[..., strides[0] :].unbind(1), -1).view(*batch, D.shape[0]).mul_(unit),
        numbers.view(*batch, 5),
    )
    return x, p, numbers[..., :4] * join([units, units, units, unit]), numbers[..., 4].long()
