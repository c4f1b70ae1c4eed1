"""Total variation as a penalty. Its proximal map is an iteration, with an implicit derivative."""

import math
from typing import Any

import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.errors import name_samples, warn
from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, dot, norm
from torchvi.operators._grid import Grid, as_grid
from torchvi.operators.filters import PlanarDifference
from torchvi.penalties._dual import Balls, Conjugate, Planes, Tangents, denoise_compiled
from torchvi.penalties.base import Penalty, times_step, weighted_sum
from torchvi.sets import search
from torchvi.sets.derivatives import needs_derivative, perturbation

_MAX_STEPS = 10_000
# The relative error of a map or of its derivative, beyond which it is reported as unfinished.
_UNFINISHED = 1e-2


class TotalVariation(Penalty):
    """Total variation: weight · Σₚ ‖(∇x)ₚ‖, with the differences of `operators.FiniteDifference`.

    Each proximal map is a denoising problem of its own. So to fit data by least squares,
    `tv.total_variation` is much faster than a solver with this penalty.

    Args:
        grid: the length of the signal, or the shape of the flattened image or volume.
        weight: at least 0. A number, or `(*batch,)`.
        isotropic: whether a pixel's differences enter by their Euclidean norm, or else by the sum
            of their moduli.

    Examples:
        >>> TotalVariation(4, 0.5).prox(torch.tensor([0.0, 0.0, 3.0, 3.0])).round(decimals=3)
        tensor([0.2500, 0.2500, 2.7500, 2.7500])
    """

    takes_complex = True

    def __init__(self, grid: Grid, weight: Value = 1.0, isotropic: bool = True) -> None:
        super().__init__()
        require_choice(isotropic, "isotropic", (True, False))
        self.grid, self.isotropic = as_grid(grid, volumes=True), isotropic
        self.hold("weight", weight, dims=0)
        self._require_at_least("weight", 0)
        # Axes of one pixel have no differences, so any grid can travel as a volume's shape.
        self._volume = (1,) * (3 - len(self.grid)) + self.grid
        self._parts = tuple(_parts((*self._volume, channels), isotropic) for channels in (1, 2))

    @property
    def size(self) -> int:
        return math.prod(self.grid)

    def value(self, x: Tensor) -> Tensor:
        D, sums = self._parts[x.is_complex()]
        sizes = sums.sizes(D.matvec(to_pairs(x) if x.is_complex() else x))
        return weighted_sum(self.read("weight", x), sizes.sum(-1, keepdim=True))

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        self._require_size(x.shape[-1], "TotalVariation", "x")
        (D, sums), y = self._parts[x.is_complex()], to_pairs(x) if x.is_complex() else x
        y, radius = torch.broadcast_tensors(y, times_step(self.read("weight", y), step))
        radius, shape = radius[..., :1], (*self._volume, D.channels)
        count = self.size * (1 if self.isotropic else len(D.grid))
        found, p = _denoise(y.unflatten(-1, shape), radius.expand(*y.shape[:-1], count))
        if needs_derivative(y, radius):
            tangents = Balls(radius.detach(), sums.groups).linearised(p, z := D.matvec(found))
            found = found + _perturbation(D, shape, tangents, z, y, radius)
        return from_pairs(found) if x.is_complex() else found

    def extra_repr(self) -> str:
        return f"grid={self.grid}, {super().extra_repr()}, isotropic={self.isotropic}"


def _parts(shape: tuple[int, ...], isotropic: bool) -> tuple[PlanarDifference, Conjugate]:
    """The differences of a `(depth, height, width, channels)` volume, and their groups."""
    D = PlanarDifference([size for size in shape[:3] if size > 1] or [1], shape[3])
    return D, Conjugate(Planes(D, isotropic))


def _perturbation(
    D: PlanarDifference,
    shape: tuple[int, ...],
    tangents: Tangents,
    z: Tensor,
    y: Tensor,
    radius: Tensor,
) -> Tensor:
    """Zeros with the first and second derivatives of the proximal map.

    The map solves x − y + Dᵀ(radius · z / ‖z‖) = 0 with z = Dx, where z keeps its zeros. These are
    the terms of that equation's expansion, each passed through the inverse of its linear part.
    """
    normals, dradius = tangents.normals, perturbation(radius)
    response = _Response if torch.compiler.is_compiling() else _ResponseWithTangent

    def respond(force: Tensor) -> Tensor:
        return response.apply(force.unflatten(-1, shape), tangents.compliance, normals, True)

    linear = perturbation(y) - D.rmatvec(dradius * normals)
    dz, inverse = D.matvec(respond(linear)), divide(1.0, tangents.sum(normals * z))
    along, turn = tangents.sum(normals * dz) * inverse, tangents.times(inverse, tangents.across(dz))
    bend = tangents.times(along, turn) + tangents.times(tangents.sum(turn * turn) / 2, normals)
    finite = radius.detach().nan_to_num(0.0, 0.0)
    return respond(linear - D.rmatvec(dradius * turn - finite * bend))


class _Response(torch.autograd.Function):
    """The derivative of the proximal map in its argument, which is a symmetric linear map."""

    generate_vmap_rule = True

    @staticmethod
    def forward(force: Tensor, compliance: Tensor, normals: Tensor, zero: bool) -> Tensor:
        flat = force.flatten(-4)
        return torch.zeros_like(flat) if zero else _respond(force, compliance, normals)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.shape = tuple(inputs[0].shape[-4:])
        ctx.save_for_backward(*inputs[1:3])
        if not torch.compiler.is_compiling():
            ctx.save_for_forward(*inputs[1:3])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        response = _Response if torch.compiler.is_compiling() else _ResponseWithTangent
        found = response.apply(grad.unflatten(-1, ctx.shape), *ctx.saved_tensors, False)
        return found.unflatten(-1, ctx.shape), None, None, None


class _ResponseWithTangent(_Response):
    """The same with a rule for forward mode, which a compiler would refuse."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _ResponseWithTangent.apply(tangent, *ctx.saved_tensors, False)


def _empty_answer(y: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    batch, size = torch.broadcast_shapes(y.shape[:-4], radii.shape[:-1]), math.prod(y.shape[-4:])
    axes = max(sum(1 for side in y.shape[-4:-1] if side > 1), 1)
    return y.new_empty(*batch, size), y.new_empty(*batch, axes * size)


@search.as_operation(_empty_answer)
def _denoise(y: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """The proximal map at a `(*batch, depth, height, width, channels)` volume, and its dual."""
    D, sums = _parts(y.shape[-4:], radii.shape[-1] == math.prod(y.shape[-4:-1]))
    return _iterate(D, Balls(radii, sums.groups), y, radii, torch.finfo(y.dtype).eps ** 0.7)


@search.as_operation(lambda force, compliance, normals: _empty_answer(force, compliance))
def _respond(force: Tensor, compliance: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """The same for the linearised problem."""
    D, sums = _parts(force.shape[-4:], compliance.shape[-1] == math.prod(force.shape[-4:-1]))
    rtol = torch.finfo(force.dtype).eps ** 0.3 * math.pi / max(D.grid)
    return _iterate(D, Tangents(compliance, normals, sums.groups), force, compliance, rtol)


def _iterate(
    D: PlanarDifference, dual: Conjugate, y: Tensor, held: Tensor, rtol: float
) -> tuple[Tensor, Tensor]:
    x, p = (tensor.zero_() for tensor in _empty_answer(y, held))
    y = y.flatten(-4).expand_as(x)
    if _kernels.serves(y):
        x, p, numbers, _ = denoise_compiled(D, dual, None, y, p, (rtol, 0.0, _MAX_STEPS))
        # A small problem gets its last digits for less than the call has cost.
        if further := min(300, 2**16 // D.shape[1]):
            x, p, numbers, _ = denoise_compiled(D, dual, None, y, p, (0.0, -math.inf, further))
        value, scale, _, length = numbers.split(1, -1)
        linear = isinstance(dual, Tangents)
        error = value / scale * max(D.grid) / math.pi if linear else (2 * value).sqrt() / length
        x = x.masked_fill(value.isnan(), torch.nan)
    else:
        x, p, error = _iterate_in_tensors(D, dual, y, p)
    if (failed := error.squeeze(-1) > _UNFINISHED).any():
        warn(
            f"TotalVariation's proximal map, or its derivative, is unfinished for "
            f"{name_samples(failed)}. Use a smaller weight or step, or tv.total_variation."
        )
    return x, p


def _iterate_in_tensors(
    D: PlanarDifference, dual: Conjugate, y: Tensor, p: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """x, p and the relative error that the last step leaves possible across the whole grid."""
    size = y.new_full((1,), 1 / (4 * len(D.grid)))
    length = norm(y) * size * math.pi / max(D.grid)

    def step(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        origin, previous, age = state
        new = dual.prox(origin.addcmul(size, D.matvec(y - D.rmatvec(origin))), size)
        age = torch.where(dot(origin - new, new - previous) > 0, 0.0, age + 1)
        state = previous.lerp(new, 1 + age / (age + 4)), new, age
        return state, new, divide(norm(new - origin), length)

    start: tuple[Tensor, ...] = (p, p, norm(p))
    _, p, error = search.iterate(step, start, _MAX_STEPS, patience=10 * max(*D.grid, 10))
    return y - D.rmatvec(p), p, error
