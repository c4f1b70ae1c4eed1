"""Nesterov and Todd's scaling of second-order cones. `_kernels/conic/cones.py` explains it."""

from typing import NamedTuple

from torch import Tensor

from torchvi._core.vectors import divide
from torchvi.problems.qp.cones import Cones


class Block(NamedTuple):
    """H on the cones, by its eigenvalues.

    With ω the direction of the tail of `axis`, they are `square` / `flatness` along (1, ω),
    `square` · `flatness` along (1, −ω), and `square` across them.
    """

    square: Tensor
    flatness: Tensor
    axis: Tensor


def root_det(cones: Cones, v: Tensor) -> Tensor:
    """√(t² − ‖tail‖²)."""
    head, length = cones.head(v), cones.tail_norm(v)
    return ((head - length).maximum(1e-16 * head) * (head + length)).sqrt()


def inverse(cones: Cones, v: Tensor) -> Tensor:
    """The u with u ∘ v = (1, 0)."""
    return cones.joined(v, -v) / root_det(cones, v).square()


def scale(cones: Cones, s: Tensor, z: Tensor) -> Block:
    """H = W² for a point on the path. Its axis is the scaling point."""
    of_s, of_z = root_det(cones, s), root_det(cones, z)
    s, z = s / of_s, z / of_z
    tail = (s - z) / (2 + 2 * cones.total(s * z).clamp(min=1)).sqrt()
    length = cones.tail_norm(tail)
    head = (1 + length.square()).sqrt()
    return Block(of_s / of_z, (head + length) ** -2, cones.joined(head, tail))


def correction(
    cones: Cones, point: Tensor, z: Tensor, ds: Tensor, dz: Tensor, centre: Tensor
) -> Tensor:
    """Wv, where λ ∘ v = W⁻¹ds ∘ W dz − centre · (1, 0) and W is that of the scaling `point`."""
    head, tail = cones.head(point), cones.tail(point)

    def rotate(v: Tensor, sign: int) -> Tensor:
        first, along = cones.head(v), sign * cones.total(tail * v)
        return cones.joined(head * first + along, v + sign * (first + along / (1 + head)) * tail)

    ds, dz, scaled = rotate(ds, -1), rotate(dz, 1), rotate(z, 1)  # η cancels.
    product = cones.joined(cones.total(ds * dz) - centre, cones.head(ds) * dz + cones.head(dz) * ds)
    first = cones.total(cones.joined(scaled, -scaled) * product) / root_det(cones, z).square()
    return rotate(cones.joined(first, (product - first * scaled) / cones.head(scaled)), 1)


def shrinkage(cones: Cones, v: Tensor, dv: Tensor) -> Tensor:
    """The reciprocal of the step along dv at which v leaves its cone, if that is positive."""
    root = root_det(cones, v)
    first = cones.total(cones.joined(v, -v) * dv) / root
    factor = (first + cones.head(dv)) / (cones.head(v) + root)
    return (cones.tail_norm(dv - factor * v) - first) / root


def frame(cones: Cones, axis: Tensor) -> tuple[Tensor, Tensor]:
    """The unit eigenvectors (1, ω) / √2 and (1, −ω) / √2."""
    tail = divide(cones.tail(axis), cones.tail_norm(axis)) * 0.5**0.5
    head = tail.new_full((), 0.5**0.5)
    return cones.joined(head, tail), cones.joined(head, -tail)
