"""The map H(x, λ) = (f(x) − Aᵀλ, Ax − b) of a structured VI, and Newton's linear system.

The system is K d = r, with K = (step · J + shift) D + I − D, where J is the Jacobian of H and D
that of the proximal map. For a monotone f and a positive shift, K is invertible.
"""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.implicit import attach
from torchvi._core.linalg.krylov import gmres
from torchvi._core.linalg.lu import lu_inverse
from torchvi._core.vectors import join, norm, probe_vector
from torchvi.operators.maps import Affine
from torchvi.operators.sparse import Sparse
from torchvi.problems.sparse_jacobian import SMALL, SparseJacobian, has_sparse_jacobian, matrices_of
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import Term
from torchvi.solvers.newton.proximal import Derivative, linearise

Storage = Literal["dense", "sparse", "matrix-free"]

# K is dense up to this size, unless the data are sparse.
_LARGEST_DENSE = 2048
_KRYLOV_RTOL, _KRYLOV_STEPS = 1e-3, 200


def storage_for(problem: StructuredVI) -> Storage:
    """How K is stored, and so whether dense LU, sparse LU or GMRES solves the system."""
    size, blocks = problem.size + problem.multipliers, problem.blocks
    if size <= SMALL:
        return "dense"
    if not any(isinstance(M, Sparse) for M in matrices_of(blocks)):
        return "dense" if size <= _LARGEST_DENSE else "matrix-free"
    return "sparse" if has_sparse_jacobian(blocks) else "matrix-free"


def saddle_map(problem: StructuredVI, u: Tensor, fields: Sequence[Tensor] = ()) -> Tensor:
    """H(u). `fields` are the blocks' fᵢ(xᵢ), if they are already known."""
    if not problem.multipliers and len(problem.sizes) == 1:
        return fields[0] if fields else next(iter(problem.blocks)).field(u)
    x = u[..., : problem.size]
    fields = fields or [block.field(part) for block, part in problem.each(x)]
    return (
        _coupled(problem, u, fields, problem.read("b", u)) if problem.multipliers else join(fields)
    )


def _coupled(
    problem: StructuredVI, u: Tensor, fields: Sequence[Tensor], b: Tensor | float
) -> Tensor:
    x, multiplier = u.split([problem.size, problem.multipliers], -1)
    pairs, images = zip(problem.blocks, fields, strict=True), problem.images(x)
    gradients = [field - block.A.rmatvec(multiplier) for block, field in pairs]
    return join([*gradients, sum(images[1:], images[0]) - b])


class Linearisation:
    """H and the Jacobian of each block's f at a point."""

    def __init__(self, problem: StructuredVI, u: Tensor) -> None:
        self.problem, self.storage = problem, storage_for(problem)
        self.x = u[..., : problem.size] if problem.multipliers else u
        pairs = [self._linearise(block, part) for block, part in problem.each(self.x)]
        self.jacobians = [derivative for _, derivative in pairs]
        self.value = saddle_map(problem, u, [field for field, _ in pairs])

    def _linearise(self, block: Term, x: Tensor) -> tuple[Tensor, Derivative | None]:
        if block.f is None:
            return block.field(x), None
        if type(block.f) is Affine:
            M = block.f.M
            return block.f(x), M.to_dense(x) if self.storage == "dense" else M.matvec
        return linearise(block.f, x, "matrix" if self.storage == "dense" else "products")

    def slopes(self) -> list[Tensor]:
        """The root mean square of the singular values of each block's Jacobian, `(*batch, 1)`."""
        slopes = []
        for J, x in zip(self.jacobians, self.problem.parts(self.x), strict=True):
            if isinstance(J, Tensor):
                slopes.append(_frobenius(J) / x.shape[-1] ** 0.5)
            else:
                probe = probe_vector(x.shape[-1], x).expand_as(x)
                slopes.append(x.new_zeros(1) if J is None else norm(J(probe)))
        return slopes

    def solve(self, D: list[Derivative], step: Tensor, shift: Tensor, r: Tensor) -> Tensor:
        """K⁻¹r. It is not finite for a sample whose K is singular."""
        step, explicit = step.expand_as(r), [M for M in D if isinstance(M, Tensor)]
        if self.storage == "dense":
            return lu_inverse(self._matrix(explicit, step, shift))(r)

        def product(d: Tensor) -> Tensor:
            parts = d.split(self._sizes(), -1)
            Dd = join(
                [M * v if isinstance(M, Tensor) else M(v) for M, v in zip(D, parts, strict=True)]
            )
            return step * self._apply(Dd) + shift * Dd + (d - Dd)

        if self.storage == "sparse":
            with torch.no_grad():
                J, slope = SparseJacobian.of(self.problem.blocks, step), join(explicit)
                inverse, transposed = J.factor(step, slope, 1 - slope + shift * slope)
                d = inverse(r)
            return attach(lambda d: product(d) - r, d, guess=transposed)
        with torch.no_grad():
            unit = step.sqrt()
            scaled = r.nan_to_num(0.0, 0.0, 0.0) / unit
            d = gmres(
                lambda d: product(unit * d) / unit,
                scaled,
                rtol=_KRYLOV_RTOL,
                max_steps=_KRYLOV_STEPS,
            )[0]
        return attach(lambda d: product(d) - r, unit * d)

    def _sizes(self) -> list[int]:
        problem = self.problem
        return [*problem.sizes, problem.multipliers] if problem.multipliers else problem.sizes

    def _apply(self, d: Tensor) -> Tensor:
        """Jd."""
        pairs = zip(self.jacobians, d.split(self._sizes(), -1), strict=False)
        fields = [torch.zeros_like(v) if J is None else J(v) for J, v in pairs]  # type: ignore[operator]
        return _coupled(self.problem, d, fields, 0.0) if self.problem.multipliers else join(fields)

    def _matrix(self, D: list[Tensor], step: Tensor, shift: Tensor) -> Tensor:
        """K as a dense matrix."""
        J = self._dense_jacobian(step)
        if all(M.ndim == step.ndim for M in D):
            diagonal = join(D)
            if len(D) == 1:  # One step serves all rows, which saves a pass over the matrix.
                K = J * (step * diagonal).unsqueeze(-2)
            else:
                K = step.unsqueeze(-1) * J * diagonal.unsqueeze(-2)
            K.diagonal(dim1=-2, dim2=-1).add_(torch.addcmul(1 - diagonal, shift, diagonal))
            return K
        eye = torch.eye(step.shape[-1], dtype=step.dtype, device=step.device)
        inner = step.unsqueeze(-1) * J + (shift.unsqueeze(-1) - 1) * eye
        pairs = zip(inner.split(self._sizes(), -1), D, strict=True)
        return eye + join([C * M.unsqueeze(-2) if M.ndim == step.ndim else C @ M for C, M in pairs])

    def _dense_jacobian(self, like: Tensor) -> Tensor:
        problem, first = self.problem, self.jacobians[0]
        if isinstance(first, Tensor) and first.shape[-1] == like.shape[-1]:
            return first
        size, rows, constraints, start = like.shape[-1], [], [], 0
        for block, own in zip(problem.blocks, self.jacobians, strict=True):
            J = own if isinstance(own, Tensor) else like.new_zeros(block.size, block.size)
            A = block.A.to_dense(like) if problem.multipliers else like.new_zeros(0, block.size)
            rows.append(join([pad(J, (start, problem.size - start - block.size)), -A.mT]))
            constraints.append(A)
            start += block.size
        rows.append(pad(join(constraints), (0, problem.multipliers)))
        return torch.cat([row.expand(*like.shape[:-1], -1, size) for row in rows], -2)


def _frobenius(J: Tensor) -> Tensor:
    return norm(norm(J).squeeze(-1))
