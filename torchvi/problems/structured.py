"""The VI whose blocks are tied by one linear constraint."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.complex import to_pairs
from torchvi._core.linalg.krylov import Linear
from torchvi._core.tensors import Value, as_tensor
from torchvi._core.vectors import divide, join, norm, positive_or, probe_vector, square
from torchvi.problems.base import Condition, Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.certificates import (
    annihilates,
    is_dual_infeasible,
    is_primal_infeasible,
    slack,
)
from torchvi.problems.composite import composite_bound
from torchvi.problems.error_bound import Accuracy
from torchvi.problems.pairs import paired_block
from torchvi.problems.saddle import saddle_form
from torchvi.problems.sparse_jacobian import transposed_inverse
from torchvi.problems.term import by_rows, image_length, length_of, membership, row_sizes
from torchvi.problems.vi import VI


class KKTTerms(NamedTuple):
    """The residuals of the optimality conditions at a point, and the sizes to measure them by."""

    violation: Tensor
    """Σ Aᵢxᵢ − b."""
    constraint_scale: Tensor
    """The size of that sum's terms."""
    rows: Tensor
    """That size for each row."""
    multiplier_scale: Tensor
    """The size that the multiplier has, or would have if the constraint bound."""
    gradients: list[Tensor]
    """fᵢ(xᵢ) − Aᵢᵀλ for each block."""
    gradient_scales: list[Tensor]
    """The size of that difference's terms."""
    lengths: list[Tensor]
    """The length that errors in each block are measured against."""


class StructuredVI(Problem):
    """The VI of f = (f₁, …, fₘ) on {x : xᵢ ∈ domainᵢ, Σ Aᵢxᵢ = b}.

    With its multiplier λ, a solution has ⟨fᵢ(xᵢ) − Aᵢᵀλ, z − xᵢ⟩ ≥ 0 on each block's domain.
    `Solution.x` is the blocks' concatenation, and `Solution.blocks` splits it. If b, a matrix or a
    domain is complex, all blocks are.

    This is the problem of He and Xu, "A projection-based splitting method for structured
    variational inequalities" (2014).

    Args:
        blocks: the `Block`s, whose matrices all have l rows.
        b: the right side, `(*batch, l)` or a number.

    Examples:
        Two plants meet a demand of 3, and λ is their common marginal cost:

        >>> import torchvi as tv
        >>> plants = [Block([[1.0]], f=lambda x: x), Block([[1.0]], f=lambda x: 2 * x)]
        >>> solution = tv.solve(StructuredVI(plants, b=3.0))
        >>> solution.x.round(decimals=3), solution.multiplier.round(decimals=3)
        (tensor([2., 1.]), tensor([2.]))
    """

    size: int
    b: Tensor | float

    def __init__(self, blocks: Sequence[Block], b: Value = 0.0) -> None:
        super().__init__()
        listed = list(blocks) if isinstance(blocks, Sequence | nn.ModuleList) else []
        if not listed or not all(isinstance(block, Block) for block in listed):
            raise TypeError("blocks must be a list of one or more problems.Block.")
        self.blocks = cast(Sequence[Block], nn.ModuleList(listed))
        self.hold("b", b, dims=1, allow_complex=True)
        self.sizes = [block.size for block in listed]
        self.size, self.multipliers = sum(self.sizes), listed[0].A.shape[0]
        self.unique = not all(block.costless for block in listed)
        self.count = len(listed)
        for i, block in enumerate(listed):
            if block.A.shape[0] != self.multipliers:
                raise ValueError(
                    f"blocks[{i}].A has {block.A.shape[0]} rows, but blocks[0].A has "
                    f"{self.multipliers}. Every block needs one row for each constraint."
                )
        if isinstance(self.b, Tensor) and self.b.shape[-1:] not in ((), (self.multipliers,)):
            raise ValueError(
                f"b has shape {tuple(self.b.shape)}, but the blocks' matrices have "
                f"{self.multipliers} rows. It must be (*batch, {self.multipliers})."
            )
        batch_shape(self)
        dtype_like(self)
        b_is_complex = isinstance(self.b, Tensor) and self.b.is_complex()
        if b_is_complex or any(block.A.is_complex or block.domain.is_complex for block in listed):
            self._pair_entries()

    def _pair_entries(self) -> None:
        """Pose complex data over the reals, with the pair (Re, Im) for each entry."""
        blocks = [paired_block(block, f"blocks[{i}]") for i, block in enumerate(self.blocks)]
        self.blocks, self.is_complex = cast(Sequence[Block], nn.ModuleList(blocks)), True
        adaptable = "b" in self._adaptable or not isinstance(self.b, Tensor)
        b = as_tensor(self.b, "b", allow_complex=True)
        b = to_pairs(b.expand(*b.shape[:-1], self.multipliers))
        del self.b
        self.hold("b", b, dims=1)
        if adaptable:
            self._adaptable.add("b")
        self.sizes = [2 * size for size in self.sizes]
        self.size, self.multipliers = 2 * self.size, 2 * self.multipliers

    def parts(self, x: Tensor) -> tuple[Tensor, ...]:
        """The blocks of x, each a flat vector."""
        return x.split(self.sizes, -1)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(block.shaped(part) for block, part in self.each(x))

    def each(self, x: Tensor) -> list[tuple[Block, Tensor]]:
        """Each block with its part of x."""
        return list(zip(self.blocks, self.parts(x), strict=True))

    def images(self, x: Tensor) -> list[Tensor]:
        """Aᵢxᵢ for each block."""
        return [block.A.matvec(part) for block, part in self.each(x)]

    def violation(self, images: Sequence[Tensor]) -> Tensor:
        """Σ Aᵢxᵢ − b, from the blocks' images."""
        return self.total(sum(images[1:], images[0])) - self.read("b", images[0])

    def project(self, x: Tensor) -> Tensor:
        return join([block.domain.project(part) for block, part in self.each(x)])

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        terms = self.kkt_terms(point, reference_scale)
        residuals = [by_rows(terms.violation, terms.constraint_scale, terms.rows)]
        for (block, x), gradient, gradient_scale, length in zip(
            self.each(point.x), terms.gradients, terms.gradient_scales, terms.lengths, strict=True
        ):
            residuals.append(
                block.stationarity(x, gradient, gradient_scale, length)
                if self.unique
                else membership(block.domain, x, length)
            )
        return Residual.of(residuals)

    def kkt_terms(self, point: Iterate, reference_scale: Tensor) -> KKTTerms:
        """Measure a point. Each block gets sizes in its own units, which may be far apart."""
        # With no costs, any feasible point is a solution whose multiplier is zero.
        multiplier = point.multiplier if self.unique else torch.zeros_like(point.multiplier)
        images, references = self.images(point.x), self.parts(reference_scale)
        gradients, scales, lengths, norms, squares = [], [], [], [], []
        for (block, x), image, near in zip(self.each(point.x), images, references, strict=True):
            value, adjoint = block.field(x), block.A.rmatvec(multiplier)
            gradients.append(value - adjoint)
            scales.append(block.operator_scale(x, value, near, adjoint))
            lengths.append(length_of(x, near))
            norms.append(norm(block.A.matvec(probe_vector(block.size, x))).detach())
            primal = image_length(block.A, x, image, near)
            squares.append(join([primal**2, scales[-1] * lengths[-1], lengths[-1] ** 2]))
        primal, objective, length = self.total(sum(squares[1:], squares[0])).split(1, -1)
        b = self.read("b", point.x).detach().expand_as(multiplier)
        primal = primal.sqrt().maximum(norm(b))
        dual = divide(objective, primal, norm(multiplier.detach()))
        # A block whose f or x is zero takes the sizes at which it would matter to the constraint.
        scales = [own.maximum(size * dual) for own, size in zip(scales, norms, strict=True)]
        lengths = [
            own.maximum(divide(primal, size).minimum(length.sqrt()))
            for own, size in zip(lengths, norms, strict=True)
        ]
        squares = [row_sizes(it.A, own) ** 2 for it, own in zip(self.blocks, lengths, strict=True)]
        rows = self.total(sum(squares[1:], squares[0])).sqrt().maximum(b.abs())
        return KKTTerms(self.violation(images), primal, rows, dual, gradients, scales, lengths)

    def condition(
        self,
        point: Iterate,
        reference_scale: Tensor,
        otherwise: Callable[..., Linear] | None = None,
    ) -> Condition:
        """`otherwise` stands in for `transposed_inverse` where the Jacobian is not sparse."""
        with torch.no_grad():
            terms = self.kkt_terms(point, reference_scale)
            steps, units = [], []
            for (block, x), gradient, scale, length in zip(
                self.each(point.x),
                terms.gradients,
                terms.gradient_scales,
                terms.lengths,
                strict=True,
            ):
                scale = positive_or(scale, 1.0)
                length = block.step_length(x, gradient, scale, length)
                steps.append(length / scale)
                units.append(length.expand_as(x))
            overall = positive_or(terms.constraint_scale, 1.0)
            # Each row, and its multiplier, is in its own units.
            constraint_scale = positive_or(terms.rows * self.multipliers**0.5, overall)
            multiplier_scale = positive_or(terms.multiplier_scale, 1.0) * overall / constraint_scale
            unit = join(units)

        def decode(u: Tensor) -> Iterate:
            return Iterate(u[..., : self.size] * unit, u[..., self.size :] * multiplier_scale)

        def function(u: Tensor, shift: Tensor | None = None) -> Tensor:
            x, multiplier = decode(u)
            origins = self.parts(x if shift is None else x + decode(shift).x)
            moved = [
                block.prox(origin - step * (block.field(z) - block.A.rmatvec(multiplier)), step)
                for (block, z), origin, step in zip(self.each(x), origins, steps, strict=True)
            ]
            return join(
                [(x - join(moved)) / unit, self.violation(self.images(x)) / constraint_scale]
            )

        multiplier = point.multiplier if self.unique else torch.zeros_like(point.multiplier)
        root = join([point.x / unit, multiplier / multiplier_scale])

        def arguments() -> list[Tensor]:
            triples = zip(self.parts(point.x), steps, terms.gradients, strict=True)
            return [x - step * gradient for x, step, gradient in triples]

        def guess(r: Tensor) -> Tensor:
            return join([unit, constraint_scale]) * cast(Linear, inverse)(
                r / join([unit, multiplier_scale])
            )

        inverse = transposed_inverse(self.blocks, steps, arguments, root)
        if inverse is None and otherwise is not None:
            inverse = otherwise(self.blocks, steps, arguments, root)
        return Condition(root, function, decode, inverse and guess, function)

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        x, multiplier = point
        bound = composite_bound(self.blocks, self.parts(x), multiplier, self.read("b", x))
        if bound is None:
            return super().error(point, reference_scale, wanted, accuracy)
        # The margin that an estimate needs is not needed by a bound.
        error = divide(bound, 2 * length_of(x, reference_scale), torch.inf)
        if (wanted := wanted & ~(error <= accuracy.error)).any():
            return super().error(point, reference_scale, wanted, accuracy).where(wanted, error)
        return error

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        shortfall = -self.violation(self.images(point.x))
        # A certificate is costly, and cannot be found until the violation has levelled off.
        level = 2 * norm(shortfall) >= norm(self.violation(self.images(earlier.x)))
        if not level.any():
            return level
        b = self.read("b", shortfall).expand_as(shortfall)
        data = [block.A for block in self.blocks], self.blocks, self.parts(point.x), b
        drift = point.multiplier - earlier.multiplier
        return level & (is_primal_infeasible(*data, shortfall) | is_primal_infeasible(*data, drift))

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        found, ray = is_dual_infeasible(
            self.blocks, self.parts(point.x), self.parts(point.x - earlier.x)
        )
        if not found.any():
            return found
        terms = self.kkt_terms(point, torch.zeros_like(point.x))
        feasible = square(terms.violation) <= (slack(ray) * terms.constraint_scale) ** 2
        return found & feasible & annihilates(lambda d: torch.stack(self.images(d)).sum(0), ray)

    @classmethod
    def from_special_case(cls, problem: Problem) -> Form["StructuredVI"] | None:
        """A plain VI is one block with no constraints."""
        if not isinstance(problem, VI) or cls is not StructuredVI:
            return None
        no_rows = torch.zeros(0, problem.size or 1, dtype=torch.int)
        return Form(cls([Block(no_rows, problem.f, problem.domain, problem.penalty)]))

    def forms(self) -> Forms:
        return {VI: lambda: saddle_form(self)}
