"""An entropy under equality constraints that share entries, and its minimiser's derivatives."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import divide, join, times
from torchvi.penalties.entropy.bases import Basis, Cuts, Tableau, basic
from torchvi.penalties.entropy.links import Link
from torchvi.penalties.entropy.objective import NEGLIGIBLE, Objective, any_of, largest, readable
from torchvi.penalties.entropy.path import EMPTY, Path, StandardForm, follow_path
from torchvi.sets.derivatives import needs_derivative, perturbation
from torchvi.sets.search import in_float64
from torchvi.sets.transport import TransportPolytope

# A score of −inf becomes this multiple of the first temperature.
_MASKED = -1e15
_EPS = torch.finfo(torch.float64).eps


class Endpoint:
    """A `Minimiser` on `CoupledRows`, with the factors of its linearised conditions."""

    def __init__(self, form: StandardForm, path: Path) -> None:
        objective, self.form, self.basis = form.objective, form, path.basis
        self.logits, self.steps, self.ray = path.logits, path.steps, path.ray
        self.infeasible = (path.ray != 0).any(-1, keepdim=True)
        # A sample that has failed gets finite numbers, since 0 · NaN would reach shared gradients.
        self.finite_logits = path.logits.nan_to_num(0, 0, 0).clamp(2 * NEGLIGIBLE, 700.0)
        anchor, offset, self.slope = form.link.entries(self.finite_logits)
        self.x = (anchor + offset).masked_fill(self.finite_logits < NEGLIGIBLE, 0.0)
        self.stiffness = objective.weight
        if objective.matrix is None:
            self.stiffness = objective.weight + objective.curved(self.slope)
        rounding = _EPS * largest(objective.scores * (self.slope > EMPTY) / self.stiffness)
        self.error = (path.error + rounding).masked_fill(largest(self.x) > 1e300, torch.inf)

    def derivative(self, v: Tensor) -> Tensor:
        return self.slope * self.logit_derivative(v)

    def logit_derivative(self, v: Tensor) -> Tensor:
        return self.newton_step(v, 0.0)[0]

    def newton_step(self, force: Tensor, excess: Tensor | float) -> tuple[Tensor, Tensor]:
        """The changes of the logits and of λ, if the scores rise by `force` and Tx by `excess`."""
        flow = torch.sub(*self.basis.sides(self.slope * self._unconstrained(force)))
        change = -times(self._inverse_gram, flow + excess)
        return self._unconstrained(force + self.basis.transposed(change)), change

    def _unconstrained(self, force: Tensor) -> Tensor:
        """The change of the logits that a force would cause without the constraints."""
        if (P := self.form.objective.matrix) is None:
            return force / self.stiffness
        # Each entry takes the form that does not cancel: that of its larger curvature.
        dx, bent = (
            times(self._compliance, force),
            P.diagonal(0, -2, -1) * self.slope > self.stiffness,
        )
        return torch.where(
            bent, dx / self.slope.where(bent, 1.0), (force - times(P, dx)) / self.stiffness
        )

    @cached_property
    def _compliance(self) -> Tensor:
        """(P + weight · diag(1 / slope))⁻¹."""
        root, P = self.slope.sqrt(), self.form.objective.matrix
        assert P is not None
        outer = root.unsqueeze(-1) * root.unsqueeze(-2)
        return outer * _inverse(outer * P + self.stiffness.expand_as(root).diag_embed())

    @cached_property
    def _inverse_gram(self) -> Tensor:
        """(TDTᵀ)⁻¹ for D = dx/dscores without the constraints, with zeros for the empty rows."""
        basis = self.basis
        kept = (torch.add(*basis.sides(self.slope)) >= EMPTY).to(self.slope.dtype)
        if self.form.objective.matrix is None:
            gram = basis.gram(kept, kept, self.slope / self.stiffness)
        else:
            assert isinstance(basis, Tableau)
            gram = basis.matrix @ self._compliance @ basis.matrix.mT
        # Each row is accurate beside its own terms, so the smaller of two gives their product.
        size, both = gram.diagonal(0, -2, -1), kept.unsqueeze(-1) * kept.unsqueeze(-2)
        gram = torch.where(size.unsqueeze(-1) < size.unsqueeze(-2), gram, gram.mT)
        return both * _inverse(both * gram + (1 - kept).diag_embed())


def _inverse(matrix: Tensor) -> Tensor:
    """By Cholesky's method, which never adds the rounding of a large row to a small one."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    factor = torch.where(failed[..., None, None] > 0, identity, factor)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return (half.mT @ half).nan_to_num(0, 0, 0)


class CoupledRows:
    """The `Region` {x : Ax = b}, in float64.

    Args:
        rounding: the rounding error in each entry of b.
    """

    matrix: Tensor | None = None
    """A, unless it is a constant that is never formed."""

    def __init__(self, link: Link, side: Tensor, rounding: Tensor) -> None:
        self.link, self.side, self.rounding = link, side, rounding

    def first_basis(self, logits: Tensor) -> Basis:
        raise NotImplementedError

    def consistent(self, v: Tensor) -> Tensor:
        """The projection of a vector, with an entry for each row, onto the range of A."""
        raise NotImplementedError

    def checked_side(self) -> tuple[Tensor, Tensor]:
        """b without gradient, and a proof of infeasibility where dependent rows disagree."""
        raise NotImplementedError

    def minimise(self, objective: Objective) -> Endpoint:
        """Follow the path from a temperature beside which the scores and Px are small."""
        require_readable(objective.scores)
        objective = objective.detach()
        scores, reach = objective.scores, largest(self.side.detach()).clamp(min=1)
        size = largest(scores.masked_fill(scores == -torch.inf, 0.0))
        size = size + objective.curved(reach.expand(*reach.shape[:-1], scores.shape[-1]))
        temperature = objective.weight.maximum(largest(size) / 2)
        return self.continued(objective, scores / temperature - self.link.shift, temperature)

    def continued(self, objective: Objective, logits: Tensor, temperature: Tensor) -> Endpoint:
        """Follow the path from logits that are near it at that temperature."""
        (side, contradiction), present = self.checked_side(), objective.scores != -torch.inf
        logits = logits.where(present, _MASKED) + 0 * largest(side) + 0 * temperature
        logits = logits.masked_fill(largest(contradiction) > 0, torch.nan)
        scores = objective.scores.where(present, _MASKED * temperature).expand_as(logits)
        form = StandardForm(
            objective._replace(scores=scores), self.link, present, side, self.rounding
        )
        path = follow_path(
            form, self.first_basis(logits), logits, temperature.expand_as(logits[..., :1])
        )
        return Endpoint(form, path._replace(ray=path.ray + contradiction))

    def multipliers(self, found: Endpoint, guess: Tensor | None = None) -> Tensor:
        """λ with ∇objective = Aᵀλ. Where that leaves a choice, the nearest to `guess` or to 0."""
        (objective, link, present, *_), basis = found.form, found.basis
        gradient = objective.weight * (found.logits + link.shift) + objective.curved(found.x)
        gradient = gradient - objective.scores
        if guess is not None and self.matrix is not None:
            gradient = gradient - times(self.matrix.detach().mT, guess)
        own = basic(gradient.where(present, 0.0), basis.columns).nan_to_num(0, 0, 0)
        return self._of_original_rows(found, own) + (0.0 if guess is None else guess)

    def _of_original_rows(self, found: Endpoint, multipliers: Tensor) -> Tensor:
        return self.consistent(times(found.basis.combination.mT, multipliers))

    def differentiable(self, found: Any, objective: Objective) -> Tensor:
        return self.with_multipliers(found, objective, self.multipliers(found))[0]

    def with_multipliers(
        self, found: Endpoint, objective: Objective, multipliers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Two steps of the chord method, whose values are zero, give x and λ two derivatives."""
        basis, logits, x, moved = (
            found.basis,
            found.finite_logits,
            found.x,
            objective.perturbation(),
        )
        pull = moved.scores - moved.weight * (logits + self.link.shift) - moved.curved(x)
        # A may be a large constant, whose perturbation would be dear.
        matrix = (
            perturbation(self.matrix)
            if self.matrix is not None and needs_derivative(self.matrix)
            else None
        )
        d_logits, dx = torch.zeros_like(x), torch.zeros_like(x)
        change = x.new_zeros(*x.shape[:-1], basis.columns.shape[-1])
        for _ in range(2):
            force = (
                pull + basis.transposed(change) - objective.weight * d_logits - objective.curved(dx)
            )
            excess = -perturbation(self.side)
            if matrix is not None:
                force = force + times(
                    matrix.mT, multipliers + self._of_original_rows(found, change)
                )
                excess = excess + times(matrix, x + dx)
            excess = torch.sub(*basis.sides(dx)) + times(basis.combination, self.consistent(excess))
            step = found.newton_step(force, excess)
            d_logits, change = d_logits + step[0], change + step[1]
            dx = perturbation(self.link(logits + d_logits))
        return x + dx, multipliers + self._of_original_rows(found, change)


class Transport(CoupledRows):
    """The plans with given row and column sums. This is Sinkhorn's problem."""

    def __init__(self, plans: TransportPolytope, link: Link, like: Tensor, eps: float) -> None:
        rows, columns = (in_float64(plans.read(name, like)) for name in ("row_sums", "column_sums"))
        self.shape, side = (rows.shape[-1], columns.shape[-1]), join([rows, columns])
        super().__init__(link, side, rounding_of(side, eps))
        if self.shape[0] * self.shape[1] != like.shape[-1]:
            raise ValueError(
                f"x has {like.shape[-1] // self.shape[1]} rows, but row_sums has size "
                f"{self.shape[0]}. Give sets.Flattened the shape (rows, columns)."
            )

    def first_basis(self, logits: Tensor) -> Basis:
        root = self.side.detach().argmax(-1, keepdim=True)
        return Cuts.of(self.link.log_slope(logits).unflatten(-1, self.shape), root)

    def consistent(self, v: Tensor) -> Tensor:
        signs = pad(v.new_ones(self.shape[0]), (0, self.shape[1]), value=-1.0)
        return v - signs * (signs * v).mean(-1, keepdim=True)

    def checked_side(self) -> tuple[Tensor, Tensor]:
        rows, columns = self.side.detach().split(self.shape, -1)
        ratio = divide(rows.sum(-1, keepdim=True), columns.sum(-1, keepdim=True))
        return join([rows, ratio * columns]), torch.zeros_like(self.side)


class Equalities(CoupledRows):
    """Any dense A, whose rows may depend on each other to within the relative error `eps`."""

    matrix: Tensor

    def __init__(
        self, link: Link, matrix: Tensor, side: Tensor, rounding: Tensor, eps: float
    ) -> None:
        super().__init__(link, side, rounding)
        self.matrix, self.eps = matrix, eps

    @cached_property
    def _echelon(self) -> tuple[Tableau, Tensor]:
        """A basis, and the combinations of rows that are zero, as the rows of a square matrix."""
        matrix, combination, columns = Tableau.of(
            self.matrix.detach().nan_to_num(0, 0, 0), self.eps
        )
        dependencies = combination * (matrix == 0).all(-1, keepdim=True)
        return Tableau(matrix, combination - dependencies, columns), dependencies

    @cached_property
    def _onto_dependencies(self) -> Tensor:
        N = self._echelon[1]
        if not any_of(N != 0):
            return N
        N = divide(N, largest(N))
        return N.mT @ _inverse(N @ N.mT + (N == 0).all(-1).to(N.dtype).diag_embed()) @ N

    def share_factors(self, other: "Equalities") -> None:
        """Take the elimination of a region with the same values, which may have had no gradient."""
        self._echelon = other._echelon

    def first_basis(self, logits: Tensor) -> Basis:
        return self._echelon[0]

    def consistent(self, v: Tensor) -> Tensor:
        return v - times(self._onto_dependencies, v)

    def checked_side(self) -> tuple[Tensor, Tensor]:
        b = self.side.detach() + 0 * self.matrix.detach().sum(-1)  # NaN in A must reach x.
        N = self._echelon[1]
        miss = times(N, b)
        return b, times(N.mT, miss.where(miss.abs() > 16 * times(N.abs(), self.rounding), 0.0))


def rounding_of(terms: Tensor, eps: float) -> Tensor:
    """The rounding error to allow for in data of that size, with that of an elimination."""
    return max(4 * eps, 1e-13) * terms.detach().abs()


def require_readable(x: Tensor) -> None:
    """Refuse tensors without values, on which a search cannot know when to stop."""
    if not readable(x):
        raise RuntimeError(
            "An entropy on this set is minimised by a search that reads values, so it cannot be "
            "traced or run on the meta device. Call it outside the traced function."
        )
