"""Mehrotra's predictor–corrector method for an entropy under any linear constraints.

It works on x and not on its logits, so it gets small entries right only beside the large ones.
Its job is to tell which inequalities are active, or to prove that no point meets them all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, positive_or, times
from torchvi.penalties.entropy.links import Link
from torchvi.penalties.entropy.objective import Objective, any_of, largest
from torchvi.sets.linear_form import LinearForm

_MAX_STEPS = 80
_TOLERANCE = 1e-11
_TO_BOUNDARY = 0.99
# Added to the diagonal for the equalities, which may depend on each other.
_REGULARISATION = 1e-13


class InteriorPoint(NamedTuple):
    """An iterate. The inequalities are Gx ≤ h, then x ≥ lower, then x ≤ upper."""

    x: Tensor
    equality: Tensor
    """λ, in ∇objective = Aᵀλ − Σ multiplier · normal."""
    slack: Tensor
    multiplier: Tensor


class _Program:
    """The data with rows of length 1. An absent inequality keeps a slack of 1 and no multiplier."""

    def __init__(self, objective: Objective, link: Link, form: LinearForm) -> None:
        lower, upper, (A, b), (G, h) = form
        self.row_units = [positive_or(largest(M).squeeze(-1), 1.0) for M in (A, G)]
        self.A, self.G = (
            M / unit.unsqueeze(-1) for M, unit in zip((A, G), self.row_units, strict=True)
        )
        self.b, self.lower, self.upper = b / self.row_units[0], lower, upper
        self.objective, self.link, self.free = objective, link, lower < upper
        sides = join(
            [
                h / self.row_units[1],
                -lower.where(self.free, -torch.inf),
                upper.where(self.free, torch.inf),
            ]
        )
        self.present = sides != torch.inf
        self.sides, self.sizes = (
            sides.where(self.present, 0.0),
            [h.shape[-1], *[lower.shape[-1]] * 2],
        )

    def rows(self, x: Tensor) -> Tensor:
        return join([times(self.G, x), -x, x])

    def transposed(self, v: Tensor) -> Tensor:
        own, low, high = v.split(self.sizes, -1)
        return times(self.G.mT, own) - low + high

    def gradient(self, x: Tensor) -> Tensor:
        weight, scores = self.objective.weight, self.objective.scores
        gradient = weight * (self.link.logit(x) + self.link.shift) + self.objective.curved(x)
        return (gradient - scores).where(self.free, 0.0)

    def start(self) -> tuple[InteriorPoint, Tensor, Tensor]:
        """A point inside the bounds, and the sizes of x and of the gradient."""
        length = largest(divide(self.b, self.A.abs().sum(-1)))
        rows = divide(self.sides[..., : self.sizes[0]], self.G.abs().sum(-1))
        length = positive_or(
            length.maximum(largest(rows.clamp(max=0))), positive_or(largest(rows), 1.0).clamp(max=1)
        )
        x = self.lower + ((self.upper - self.lower) / 2).minimum(length)
        gradient = self.gradient(x)
        x, force = x.expand_as(gradient), self.objective.weight.maximum(largest(gradient))
        slack = self.sides - self.rows(x)
        own, bounds = slack.split([self.sizes[0], 2 * self.sizes[1]], -1)
        slack = join([own.abs().maximum(length), bounds]).where(self.present, 1.0)
        multiplier = force * length / slack * self.present
        return (
            InteriorPoint(x, x.new_zeros(*x.shape[:-1], self.b.shape[-1]), slack, multiplier),
            length,
            force,
        )

    def factor(self, point: InteriorPoint) -> tuple[Tensor, Tensor, Tensor]:
        """LU factors of the scaled matrix of Newton's equations in x and λ, and that scaling."""
        x, objective = point.x, self.objective
        own, low, high = (point.multiplier / point.slack).split(self.sizes, -1)
        diagonal = objective.weight / (x * (1 - x / self.link.top)) + low + high
        hessian = (self.G.mT * own.unsqueeze(-2)) @ self.G
        if objective.matrix is None:
            diagonal = diagonal + objective.curved(torch.ones_like(x))
        else:
            hessian = hessian + objective.matrix
        hessian = hessian + diagonal.where(self.free, 1.0).diag_embed()
        columns = hessian.diagonal(0, -2, -1).rsqrt() * self.free
        A = self.A * columns.unsqueeze(-2)
        rows = divide(1.0, largest(A))
        top = (
            columns.unsqueeze(-1) * hessian * columns.unsqueeze(-2)
            + (~self.free).expand_as(x).diag_embed()
        )
        corner = torch.full_like(rows[..., 0], -_REGULARISATION).diag_embed()
        matrix = torch.cat([join([top, (rows * A).mT]), join([rows * A, corner])], -2)
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        return lu, pivots, join([columns, rows.squeeze(-1)])


def interior_point(
    objective: Objective, link: Link, form: LinearForm
) -> tuple[InteriorPoint, Tensor, Tensor]:
    """The best iterate, the number of steps, and a proof of infeasibility or zeros.

    The bounds must lie within the entropy's domain, and meet where a score is −inf.
    """
    program = _Program(objective, link, form)
    point, length, force = program.start()
    best, least = point, torch.full_like(force, torch.inf)
    running, steps = force.isfinite(), torch.zeros_like(force)
    count, m = program.present.sum(-1, keepdim=True).clamp(min=1), program.sizes[0]
    ray = torch.zeros_like(join([point.equality, point.slack[..., :m]]))
    for _ in range(_MAX_STEPS):
        x, equality, slack, multiplier = point
        dual = program.gradient(x) - times(program.A.mT, equality) + program.transposed(multiplier)
        primal = times(program.A, x) - program.b
        excess = (program.rows(x) + slack - program.sides) * program.present
        gap, size = dot(slack, multiplier) / count, length.maximum(largest(x))
        # log x does not settle where x goes to 0, so the dual residual counts in proportion to x.
        weighted = dual * program.free * x.minimum(link.top - x) / force
        errors = [largest(join([weighted, primal, excess])) / size]
        error = largest(join([*errors, gap / (size * objective.weight.maximum(1e-4 * force))]))
        best, least = _where(running & (error < least), point, best), error.fmin(least)
        candidate = join(
            [equality / program.row_units[0], -multiplier[..., :m] / program.row_units[1]]
        )
        proved = running & form.is_refuted_by(candidate, size)
        ray = torch.where(proved, candidate, ray)
        # Rounding has taken over once a small error has grown a hundredfold.
        running = (
            running
            & ~proved
            & (error > _TOLERANCE)
            & (error < 100 * least.where(least < 1e-7, torch.inf))
        )
        if not any_of(running):
            break

        factors = program.factor(point)
        residuals = dual, primal, excess
        predictor = _direction(program, point, factors, residuals, -slack * multiplier)
        ahead = _moved(point, predictor, _longest_step(point, predictor))
        centre = gap * (dot(ahead.slack, ahead.multiplier) / count / gap).pow(3).clamp(1e-3, 1)
        wanted = centre - slack * multiplier - predictor.slack * predictor.multiplier
        step = _direction(program, point, factors, residuals, wanted * program.present)
        point = _where(
            running, _moved(point, step, _TO_BOUNDARY * _longest_step(point, step)), point
        )
        steps = steps + running
    units = join([program.row_units[1], torch.ones_like(program.sides[..., m:])])
    x, equality, slack, multiplier = best
    return (
        InteriorPoint(x, equality / program.row_units[0], slack * units, multiplier / units),
        steps,
        ray,
    )


def _direction(
    program: _Program,
    point: InteriorPoint,
    factors: tuple[Tensor, Tensor, Tensor],
    residuals: tuple[Tensor, Tensor, Tensor],
    wanted: Tensor,
) -> InteriorPoint:
    """Newton's step that removes the residuals, and changes slack · multiplier by `wanted`."""
    (lu, pivots, scaling), (dual, primal, excess) = factors, residuals
    right = join(
        [-dual - program.transposed((wanted + point.multiplier * excess) / point.slack), -primal]
    )
    solved = scaling * torch.linalg.lu_solve(lu, pivots, (scaling * right).unsqueeze(-1)).squeeze(
        -1
    )
    dx, fall = solved.split([dual.shape[-1], primal.shape[-1]], -1)
    slack = (-excess - program.rows(dx)) * program.present
    return InteriorPoint(dx, -fall, slack, (wanted - point.multiplier * slack) / point.slack)


def _longest_step(point: InteriorPoint, step: InteriorPoint) -> Tensor:
    """The longest step, up to 1, that leaves no slack or multiplier negative."""
    falls = join([-step.slack / point.slack, divide(-step.multiplier, point.multiplier)])
    return 1 / falls.amax(-1, keepdim=True).clamp(min=1)


def _moved(point: InteriorPoint, step: InteriorPoint, length: Tensor) -> InteriorPoint:
    return InteriorPoint(*(t + length * change for t, change in zip(point, step, strict=True)))


def _where(mask: Tensor, new: InteriorPoint, old: InteriorPoint) -> InteriorPoint:
    return InteriorPoint(*(torch.where(mask, *pair) for pair in zip(new, old, strict=True)))
