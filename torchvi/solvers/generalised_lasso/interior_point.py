"""An interior-point method, for problems that are small, sparse or ill conditioned.

Each group has the cone sᵢ ≥ ‖zᵢ‖ with z = Dx, and the dual cone radiiᵢ ≥ ‖pᵢ‖. A step is Mehrotra's
predictor and corrector, in Nesterov and Todd's scaling.
"""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import mask_samples
from torchvi._core.vectors import divide, dot, join, norm, positive_or, square
from torchvi.engine.initial_state import zero_point
from torchvi.engine.method import DirectMethod, Proposal, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate
from torchvi.problems.generalised_lasso.linearised import Linearised
from torchvi.problems.generalised_lasso.problem import Fit, GeneralisedLasso
from torchvi.solvers.generalised_lasso.adjoint import Rerun
from torchvi.solvers.generalised_lasso.cones import Cones, Scaling, Vectors
from torchvi.solvers.generalised_lasso.kkt import KKT, cheapest

_MAX_STEPS, _REFINEMENTS = 80, 10
# The relative gap to stop at. Much below it, the distance of p from its sphere is rounding.
_GAP = 1e-12
# A step that moves x by this fraction of its length counts as none.
_STILL = 1e-7
# Along a direction that the damping slows, the error may be this many times the last step.
_HIDDEN = 1e3


class InteriorPoint(DirectMethod[Fit]):
    """Factors one matrix in each of some twenty steps.

    Args:
        work: the most multiplications that one sample's factorisation may take.
    """

    in_float64: ClassVar[bool] = True

    def __init__(self, work: float) -> None:
        super().__init__()
        self.work = work

    @torch.no_grad()
    def solve(
        self, problem: Fit, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        (work, kind), zero = cheapest(problem, like), start or zero_point(problem, like)
        zero = Iterate(*map(torch.zeros_like, zero))
        if work > self.work or not (zero.x.numel() and problem.transform.shape[0]):
            raise UnsuitableError("its matrix is empty, or too large to factor")
        if (bad := ~problem.measure(zero, zero.x).value.isfinite().all(-1)).any():
            problem = mask_samples(problem, bad)
            kind = cheapest(problem, like)[1]
        if isinstance(problem, Linearised):
            x, p, moved = _refine(problem, kind(problem, zero.x), zero.x)
            steps = torch.ones_like(x[..., 0], dtype=torch.long)
        else:
            assert isinstance(problem, GeneralisedLasso)
            path = _CentralPath(problem, kind(problem, zero.x), zero.x)
            x, p, steps, moved = path.follow(min(options.max_steps, _MAX_STEPS))
        point = Iterate(x, p if problem.denoises else join([p, problem.misfit(x)]))
        by_gap = problem.denoises and not isinstance(problem, Linearised)
        return Proposal(point, steps, error=None if by_gap else _HIDDEN * moved.squeeze(-1))

    def own_adjoint(self, problem: Fit, point: Iterate) -> Rerun:
        return Rerun(self, restarts=True)


class _Point(NamedTuple):
    x: Tensor
    primal: Vectors
    """(s, z)."""
    dual: Vectors
    """(radii, −p)."""
    slack: Tensor
    """Of the lower bounds and then of the upper ones, and 1 where there is none."""
    force: Tensor
    """Their multipliers, and 0 where there is none."""

    def moved(self, by: "_Point", length: Tensor) -> "_Point":
        return _Point(
            self.x + length * by.x,
            self.primal.plus(by.primal, length),
            self.dual.plus(by.dual, length),
            self.slack + length * by.slack,
            self.force + length * by.force,
        )


class _CentralPath:
    def __init__(self, problem: GeneralisedLasso, kkt: KKT, zero: Tensor) -> None:
        self.problem, self.kkt, self.pull = problem, kkt, problem.pull(zero)
        balls, lipschitz, gain = problem.conjugate(zero), kkt.lipschitz, kkt.gain
        self.cones, self.radii, x = Cones(balls), balls.radii, problem.project(zero)
        box, far = problem.box, torch.full_like(x, torch.inf)
        lower, upper = (-far, far) if box is None else (box.read(k, x) for k in ("lower", "upper"))
        ends = join([lower + zero, -upper + zero])
        self.bounded = ends.isfinite()
        self.ends = ends.masked_fill(~self.bounded, 0.0)
        self.count = self.radii.shape[-1] + self.bounded.sum(-1, keepdim=True)

        # The start is central, with terms of the size that the data suggest for x and its forces.
        size = positive_or(norm(self.pull) / lipschitz + norm(x), 1.0) / problem.size**0.5
        mu, natural = lipschitz * size**2, lipschitz * size / gain
        radii = self.radii.clamp(1e-24 * natural, 1e14 * natural) + zero[..., :1]
        z = torch.zeros_like(problem.transform.matvec(x))
        slack = (self._beyond(x) + size).where(self.bounded, 1.0)
        primal, dual = Vectors(mu / radii, z), Vectors(radii, z)
        self.start = _Point(x, primal, dual, slack, self.bounded * mu / slack)

    def _beyond(self, x: Tensor) -> Tensor:
        return (join([x, -x]) - self.ends) * self.bounded

    def _gap(self, point: _Point) -> Tensor:
        pairing = self.cones.dot(point.primal, point.dual)
        return pairing.sum(-1, keepdim=True) + dot(point.slack, point.force)

    def follow(self, max_steps: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x, p, the count of steps, and the relative length of the last."""
        problem, point, before, mark = self.problem, self.start, self.start, self.start
        running = torch.ones_like(point.x[..., :1], dtype=torch.bool)
        steps, moved = torch.zeros_like(running).long(), running * torch.inf
        for _ in range(max_steps):
            # The samples that have stopped take a harmless step, which is dropped.
            new, step = self._step(where_state(running[..., 0], point, self.start))
            inside = (self.cones.determinant(new.primal) > 0) & (
                self.cones.determinant(new.dual) > 0
            )
            running = running & inside.all(-1, keepdim=True) & square(new.x).isfinite()
            length = problem.length(new.x, self.pull, self.kkt.lipschitz)
            point = where_state(running[..., 0], new, point)
            # Keep a point whose gap was far larger: the last step alone may have been too short.
            far = (30 * self._gap(point) < self._gap(mark))[..., 0]
            before, mark = where_state(far, (mark, point), (before, mark))
            steps, moved = steps + running, divide(norm(step), length).where(running, moved)
            forces = norm(problem.transform.rmatvec(point.dual.tail)) + 1e-12 * norm(self.pull)
            scale = length * forces.minimum(self.kkt.lipschitz * length)
            closed = self._gap(point) <= _GAP * scale
            running = running & ~(closed & (moved <= _STILL)) & (length > 0)
            if not running.any():
                break
        return *self._on_boundary(point, before), steps.squeeze(-1), moved

    def _step(self, point: _Point) -> tuple[_Point, Tensor]:
        """The next point, and the whole Newton step in x."""
        problem, D, cones, n = self.problem, self.problem.transform, self.cones, self.problem.size
        x, primal, dual, slack, force = point
        scaling, stiffness = Scaling.of(cones, primal, dual), force / slack
        solve = self.kkt.factor(_both(stiffness, 1), *scaling.compliance())
        net = problem.gradient(x) - D.rmatvec(dual.tail) - _both(force, -1)
        apart, short = D.matvec(x) - primal.tail, (self._beyond(x) - slack) * self.bounded

        def direction(target: Vectors, pressure: Tensor) -> _Point:
            """Solve Δprimal + W²Δdual = target and Δforce + stiffness · Δslack = pressure."""
            top = _both(pressure - stiffness * short, -1) - net
            dx, dp = solve(join([top, target.tail - apart])).split([n, apart.shape[-1]], -1)
            change = Vectors(torch.zeros_like(dual.head), -dp)
            dslack = join([dx, -dx]) * self.bounded + short
            return _Point(
                dx,
                target.plus(scaling.squared(change), -1.0),
                change,
                dslack,
                pressure - stiffness * dslack,
            )

        def longest(d: _Point) -> Tensor:
            rates = [cones.rate(primal, d.primal), cones.rate(dual, d.dual), -d.slack / slack]
            return 1 / join([*rates, divide(-d.force, force)]).amax(-1, keepdim=True).clamp(
                min=0.99
            )

        affine, gap = direction(Vectors(-primal.head, -primal.tail), -force), self._gap(point)
        centring = (self._gap(point.moved(affine, longest(affine).clamp(max=1))) / gap).clamp(
            0.01, 1
        ) ** 3
        mu = centring * gap / self.count
        pressure = (mu - affine.slack * affine.force) / slack * self.bounded - force
        d = direction(
            scaling.corrected(mu, affine.primal, affine.dual).plus(primal, -1.0), pressure
        )
        return point.moved(d, 0.99 * longest(d)), d.x

    def _on_boundary(self, point: _Point, before: _Point) -> tuple[Tensor, Tensor]:
        """x and p, each put exactly on the boundaries that it approaches.

        Of a slack and its multiplier, the one that tends to 0 is the one that fell faster.
        """
        cones, x, p, n = self.cones, point.x, -point.dual.tail, self.problem.size
        room = cones.determinant(point.dual) / cones.determinant(before.dual)
        jumps = room < point.primal.head / before.primal.head
        sizes = cones.groups.sizes(p)
        p = p * cones.groups.spread(
            divide(self.radii, sizes).where(jumps | (sizes > self.radii), 1.0)
        )
        held = self.bounded & (point.slack / before.slack < point.force / before.force)
        x = self.ends[..., :n].where(held[..., :n], (-self.ends[..., n:]).where(held[..., n:], x))
        return self.problem.project(x), p


def _both(values: Tensor, sign: int) -> Tensor:
    """The values of the lower bounds, plus `sign` times those of the upper."""
    return torch.add(*values.chunk(2, -1), alpha=sign)


def _refine(problem: Linearised, kkt: KKT, zero: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """v, w and the relative length of the last step, for a linear problem.

    Constraints that depend on each other need a small compliance, which refinement then undoes.
    Where D is too ill conditioned for that to succeed, a second attempt does without.
    """
    tangents, D, unit = problem.tangents, problem.transform, kkt.gain**2 / kkt.lipschitz
    compliance, pinned = tangents.compliance.minimum(1e30 * unit), problem.project(zero + 1) == 0
    # Along its normal a group is free, which a large compliance stands for.
    free = (1e30 if tangents.groups is None else 1e10) * (compliance + unit)
    normals = tangents.times(free.sqrt(), tangents.normals)

    def attempt(slack: float) -> tuple[Tensor, Tensor, Tensor]:
        solve = kkt.factor(1e30 * kkt.lipschitz * pinned, compliance + slack * unit, normals)
        v, w = zero, torch.zeros_like(D.matvec(zero))
        for _ in range(_REFINEMENTS):
            net = (problem.gradient(v) + D.rmatvec(w)) * ~pinned
            apart = tangents.across(D.matvec(v) - tangents.times(compliance, w))
            dv, dw = solve(-join([net, apart])).split([problem.size, w.shape[-1]], -1)
            v, w = problem.project(v + dv), tangents.across(w + dw)
            moved = divide(norm(dv), problem.length(v, problem.grad, kkt.lipschitz))
            if not (moved > _STILL / _HIDDEN).any():
                break
        return v, w, moved

    first = attempt(1e-12)
    if not (first[2] > _STILL / _HIDDEN).any():
        return first
    second = attempt(0.0)
    return where_state((second[2] < _HIDDEN * first[2]).squeeze(-1), second, first)
