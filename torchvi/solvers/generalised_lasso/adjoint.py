"""Gradients by running a method once more, on the linearised problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import mask_samples
from torchvi._core.part import shallow_copy
from torchvi._core.vectors import divide, norm
from torchvi.engine.adjoints import Adjoint, needs_gradient
from torchvi.engine.driver import drive
from torchvi.engine.method import Method
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import MOST_ERROR
from torchvi.penalties._dual import Planes
from torchvi.problems.base import Iterate
from torchvi.problems.generalised_lasso.linearised import Linearised
from torchvi.problems.generalised_lasso.problem import Fit, GeneralisedLasso


@dataclass
class Rerun(Adjoint):
    """The adjoint of any method for a `GeneralisedLasso`. It keeps nothing but the answer.

    Let v and w solve the `Linearised` problem. A change in the data changes the loss by −⟨v, ·⟩ of
    the net force on x, by −⟨w, ·⟩ of Dx, and likewise through the radii and the bounds. Autograd
    takes it from those to the user's tensors. The multipliers are not unique, and have no gradient.
    """

    method: Method[Any]
    restarts: bool = False
    """Whether the method ignores its start, so that it cannot take a loose answer further."""

    def attach(
        self, problem: Any, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        clean, point = problem, outcome.point
        if skipped.any():  # One that failed must not spoil the gradient of a shared tensor.
            clean = mask_samples(problem, skipped)
            point = Iterate(*(t.masked_fill(skipped.unsqueeze(-1), 0.0) for t in point))
        x, D, box = point.x, clean.transform, clean.box
        force = z = lower = upper = x.new_empty(0)
        if needs_gradient(clean.data) or needs_gradient(D):
            force = clean.gradient(x)
        if needs_gradient(D):
            force, z = force + D.rmatvec(clean.parts(point.multiplier)[0]), D.matvec(x)
        if box is not None:
            lower, upper = box.read("lower", x), box.read("upper", x)
        inputs = force, z, clean.conjugate(x).radii, lower, upper
        adjoint = Pullback(inputs, partial(self._gradients, clean, point, options), retry=False)
        return point._replace(
            x=adjoint.attach(problem, outcome, skipped, options).x,
            multiplier=outcome.point.multiplier,
        )

    def _gradients(
        self,
        problem: GeneralisedLasso,
        point: Iterate,
        options: ResolvedOptions,
        grad: Iterate,
        needed: Sequence[bool],
    ) -> Gradients:
        rtol, steps = options.relative(point.x.dtype), options.max_steps
        decided = torch.ones_like(point.x[..., 0], dtype=torch.bool)
        if rtol > (tight := _tolerance_for_gradients(problem)):
            rtol = tight
            if self.restarts:
                value, scale = problem.measure(point, point.x)
                decided = (value <= tight * scale).all(-1)
            else:
                point, decided = self._solve(problem, point, tight, steps)

        unit = grad.x.abs().amax(-1, keepdim=True)  # Squares of tiny gradients would underflow.
        unit, D = unit.masked_fill(unit == 0, 1.0), problem.transform
        pull, accuracy = grad.x / unit, torch.full_like(unit, 1.5 * rtol**0.5)
        if needed[2]:  # The radii's gradient is in Dv, which for a smooth v is a small part of it.
            roughness = divide(2 * norm(D.matvec(pull)), problem.gains(pull)[1] * norm(pull))
            accuracy = accuracy * roughness.clamp(0.02, 1)
        model = Linearised(problem, point, pull, accuracy)
        found, solved = self._solve(model, None, model.rtol, steps)
        error = torch.where(decided, 0.0, torch.inf)
        if not solved.all():  # One that missed a tight aim may be near enough.
            estimate = model.estimate(found).squeeze(-1)
            error = error + estimate.masked_fill(solved | (estimate <= MOST_ERROR), 0.0)

        v, (w, q) = found.x, model.parts(found.multiplier)
        values: list[Tensor | None] = [None] * 5
        if needed[0] or needed[1]:
            values[:2] = -unit * v, -unit * w
        if needed[2]:
            values[2] = -unit * model.tangents.sum(model.tangents.normals * D.matvec(v))
        if needed[3] or needed[4]:
            force = D.rmatvec(w) + (model.gradient(v) if model.denoises else model.force(v, q))
            holding = model.read("holding", v)
            values[3:] = -unit * force * (holding > 0), -unit * force * (holding < 0)
        pairs = zip(values, needed, strict=True)
        return Gradients([value if need else None for value, need in pairs], error)

    def _solve(
        self, problem: Fit, start: Iterate | None, rtol: float, max_steps: int
    ) -> tuple[Iterate, Tensor]:
        """The method's answer in real numbers, and whether each sample converged."""
        problem, init = shallow_copy(problem), None
        problem.is_complex = False
        if start is not None:
            none = start.x.new_empty(0)
            init = Solution(**start._asdict(), blocks=(), status=none, steps=none, residual=none)
        options = ResolvedOptions(rtol, max_steps=max_steps, on_failure="ignore")
        found = drive(self.method.limited(max_steps), problem, init, options)
        assert found.multiplier is not None
        return Iterate(found.x, found.multiplier), found.converged


def _tolerance_for_gradients(problem: GeneralisedLasso) -> float:
    """The loosest gap at which few enough groups are wrongly taken to be at zero, or off it.

    Their errors average out over a large image, but in a small one each counts. So it does in a
    signal, which has few jumps, and with an A, where the gap says less about x.
    """
    if not problem.denoises:
        return min(1e-5, 2e-9 * problem.size)
    image = isinstance(problem.groups, Planes) and len(problem.transform.grid or ()) > 1
    return min(1e-3 if image else 5e-5, 2e-8 * problem.size)
