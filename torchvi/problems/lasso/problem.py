"""The LASSO."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.errors import warn
from torchvi._core.part import shallow_copy
from torchvi._core.tensors import Array, Value, widened
from torchvi._core.vectors import divide, join, norm, positive_or
from torchvi.operators.convert import Matrix
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Affine
from torchvi.problems.base import Condition, Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.error_bound import Accuracy, ErrorEstimate
from torchvi.problems.lasso.conditioning import is_well_conditioned, with_unit_columns
from torchvi.problems.lasso.exact_fit import exact_fit_condition
from torchvi.problems.lasso.gap import least_squares_gap, pursuit_gap
from torchvi.problems.lasso.misfit import Misfit
from torchvi.problems.lasso.regulariser import NormBall, Regulariser
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.structured import StructuredVI
from torchvi.problems.vi import VI
from torchvi.sets.simple import Ball, NonNegative, Point

# Beyond so many unknowns, a search for flat directions is skipped if the gap is at most this
# fraction of the norm's term.
_SEARCHED_UP_TO, _SMALL_GAP = 4096, 0.1
# The error is estimated again with unit columns if one is so many times longer than another.
_UNEVEN = 10.0


class Lasso(Problem):
    """Recover a sparse x from y ≈ Ax. Give exactly one of `radius`, `penalty` and `noise`.

    It takes the arguments of `tv.lasso`, which gives the three problems. `tv.solve` solves it as
    `tv.lasso` does, and any solver of a VI or a structured VI takes it too.

    Args:
        A: a matrix `(m, n)`, one for each sample, a sparse matrix or an operator.
        y: the measurements, `(*batch, m)`.
        radius: the bound on ‖x‖₁. A number, or `(*batch,)`.
        penalty: the weight of ‖x‖₁ in the objective. A number, or `(*batch,)`.
        noise: the bound on ‖Ax − y‖. A number, or `(*batch,)`.
        weights: multiplies each term of ‖x‖₁: `(*batch, n)`, or one for each group.
        positive: whether x ≥ 0.
        l2: adds ½ · l2 · ‖x‖² to the objective. A number, or `(*batch,)`.
        groups: the sizes of consecutive groups of entries.
        row_weights: multiplies each squared residual, `(*batch, m)`.

    Examples:
        >>> import torch
        >>> from torchvi import solvers
        >>> problem = Lasso(torch.eye(2), torch.tensor([3.0, 0.5]), penalty=1.0)
        >>> solvers.ProjSM()(problem).x.round(decimals=1)
        tensor([2., 0.])
    """

    _unnamed = ("data", "regulariser")
    size: int
    noise: Tensor | float | None

    def __init__(
        self,
        A: Matrix,
        y: Array,
        *,
        radius: Value | None = None,
        penalty: Value | None = None,
        noise: Value | None = None,
        weights: Value | None = None,
        positive: bool = False,
        l2: Value | None = None,
        groups: Array | None = None,
        row_weights: Value | None = None,
    ) -> None:
        super().__init__()
        levels = {"radius": radius, "penalty": penalty, "noise": noise}
        given = [name for name, level in levels.items() if level is not None]
        if len(given) != 1:
            raise TypeError(
                "lasso needs exactly one of radius, penalty and noise, but got "
                f"{' and '.join(given) or 'none'}. For exact measurements pass noise=0, and for "
                "least squares penalty=0."
            )
        self.form = given[0]
        self.data = data = Misfit(A, y, row_weights, l2)
        self.size, self.multipliers = data.size, 0 if noise is None else data.A.shape[0]
        self.regulariser = Regulariser(self.size, penalty, radius, weights, positive, groups)
        self.hold("noise", noise, dims=0)
        for part in (self, self.regulariser, data):
            for name in part._dims:
                if name != "y" and getattr(part, name) is not None:
                    part._require_at_least(name, 0, owner="The LASSO")
        batch_shape(self)
        dtype_like(self)
        self._warn_of_a_penalty_by_column()
        if data.A.is_complex or data.y.is_complex():
            self.regulariser.pair_entries()
            self.data, self.is_complex = data.paired(reduce=noise is None), True
            self.size, self.multipliers = 2 * self.size, 2 * self.multipliers

    def _warn_of_a_penalty_by_column(self) -> None:
        penalty, n = self.regulariser.penalty, self.size
        by_column = isinstance(penalty, Tensor) and penalty.shape == (n,) and n > 1
        if by_column and batch_shape(self.data).numel() == 1 and self.regulariser.weights is None:
            warn(
                f"penalty has one entry for each of A's {n} columns, and so poses {n} problems, "
                "one for each penalty. To weight the columns, pass penalty=1.0 and weights=. "
                f"If {n} solutions are meant, give penalty the shape ({n}, 1) or y a batch.",
                UserWarning,
            )

    def level(self, like: Tensor) -> Tensor:
        """The radius, the penalty or the noise level, `(*batch, 1)`."""
        return (self if self.form == "noise" else self.regulariser).read(self.form, like)

    def project(self, x: Tensor) -> Tensor:
        return self.regulariser.restrict(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, regulariser = point.x, self.regulariser
        if self.noise is None:
            residuals = least_squares_gap(self.data, regulariser, x)
        else:
            residuals = pursuit_gap(self.data, regulariser, self.level(x), *point)
        if regulariser.positive or regulariser.weights is not None:
            residuals.append(Residual(norm(x - self.project(x)), norm(x)))
        return Residual.of(residuals)

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        return self._exact_fit(point) or super().condition(point, reference_scale)

    def _exact_fit(self, point: Iterate) -> Condition | None:
        if self.form == "radius":
            return None
        return exact_fit_condition(self.data, self.regulariser, self.level(point.x), point)

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        if (fit := self._exact_fit(point)) is not None:
            return divide(norm(fit.function(point.x)), norm(point.x))
        estimate = ErrorEstimate(self._as_root(point, reference_scale), accuracy)
        if self.noise is None:
            x, fraction = point.x, estimate.residual / accuracy.error
            support = (estimate.released(x) != x) | (x != 0)
            wanted = wanted & ~is_well_conditioned(self.data, x, support & wanted, fraction)
            if not wanted.any():
                return torch.zeros_like(fraction)
        # With many unknowns, the gap is what rules out large errors in flat directions.
        if self.size > _SEARCHED_UP_TO and self._gap_is_small(point, reference_scale, wanted):
            return estimate.by_newton_step(wanted)
        error = estimate.in_any_direction(wanted)
        if (wanted := wanted & ~(error <= accuracy.error)).any():
            return error.where(~wanted, error.fmin(self._scaled_error(point, wanted, accuracy)))
        return error

    def _scaled_error(self, point: Iterate, wanted: Tensor, accuracy: Accuracy) -> Tensor:
        """The estimate with unit columns, which is sharper if their lengths differ widely."""
        x, plain = point.x, self.regulariser.groups is None and self.data.l2 is None
        lengths = positive_or(self.data.A._lengths("columns", x), 1.0)
        shortest = lengths.amin(-1, keepdim=True)
        if not (plain and (lengths > _UNEVEN * shortest).any()):
            return torch.full_like(x[..., :1], torch.inf)
        twin, z = shallow_copy(self), x * lengths
        data, regulariser = with_unit_columns(self.data, self.regulariser, lengths)
        twin.__dict__["_modules"] = {"data": data, "regulariser": regulariser}
        root = twin._as_root(point._replace(x=z), torch.zeros_like(z))
        error = ErrorEstimate(root, accuracy).in_any_direction(wanted)
        return error * divide(norm(z), shortest * norm(x), 1.0)

    def _gap_is_small(self, point: Iterate, reference_scale: Tensor, wanted: Tensor) -> bool:
        """Whether the gap is small beside the norm's term in the objective, which is not flat."""
        if self.form != "penalty":
            return True
        gap = self.measure(point, reference_scale).value[..., :1]
        term = self.level(point.x) * self.regulariser.norm(point.x)
        return bool(((gap <= _SMALL_GAP * term) | ~wanted).all())

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        if self.noise is None:
            return super().infeasible(point, earlier)
        form = self._structured()
        return form.problem.infeasible(form.lift(point), form.lift(earlier))

    def forms(self) -> Forms:
        if self.noise is not None:
            return {StructuredVI: self._structured}
        forms = {VI: self._plain, StructuredVI: self._structured}
        if self.form == "radius" and self.data.l2 is None:
            return {**forms, SplitFeasibility: self._split}
        return forms

    def _plain(self) -> Form[Problem]:
        if self.form == "radius":
            return Form(VI(self.data, NormBall(self.regulariser)))
        return Form(VI(self.data, penalty=self.regulariser))

    def _split(self) -> Form[Problem]:
        """x in the ball with Ax = y. The CQ method finds the best fit if there is none."""
        A, y = self.data.unweighted(self._like())
        return Form(SplitFeasibility(A, NormBall(self.regulariser), Point(y)))

    def _structured(self) -> Form[Problem]:
        """Ax + r = y, where r costs ½‖r‖² or lies in the ball of the noise level."""
        data, like = self.data, self._like()
        (A, y), rows = data.unweighted(like), Identity(data.A.shape[0])
        ridge = None
        if data.l2 is not None:
            ridge = Affine(data.read("l2", like).squeeze(-1) * Identity(self.size))
        if self.form == "radius":
            first = Block(A, ridge, NormBall(self.regulariser))
        else:
            first = Block(
                A, ridge, NonNegative() if self.regulariser.positive else None, self.regulariser
            )
        if self.noise is None:
            second = Block(rows, Affine(rows))
        else:
            second = Block(rows, domain=Ball(self.level(like).squeeze(-1)))
        root = like.new_ones(1) if data.row_weights is None else data.root(like)

        def lift(point: Iterate) -> Iterate:
            r = second.domain.project(y - A.matvec(point.x))
            if self.noise is None:
                return Iterate(join([point.x, r]), r)
            multiplier = point.with_multipliers(self.multipliers).multiplier
            return Iterate(join([point.x, r]), divide(multiplier, root))

        def recover(point: Iterate) -> Iterate:
            x = point.x[..., : self.size]
            return Iterate.primal(x) if self.noise is None else Iterate(x, root * point.multiplier)

        return Form(StructuredVI([first, second], y), lift, recover)

    def _like(self) -> Tensor:
        like = dtype_like(self)
        return widened(torch.empty(0) if like is None else like)
