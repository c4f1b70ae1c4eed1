"""Gradients by running a method once more, on the linearised problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import mask_samples
from torchvi._core.part import shallow_copy
from torchvi.engine.adjoints import Adjoint, needs_gradient
from torchvi.engine.driver import drive
from torchvi.engine.method import Method
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.solution import Solution
from torchvi.problems.base import Iterate
from torchvi.problems.generalised_lasso.linearised import Linearised
from torchvi.problems.generalised_lasso.problem import GeneralisedLasso


@dataclass
class Rerun(Adjoint):
    """The adjoint of any method for a `GeneralisedLasso`. It keeps nothing but the answer.

    Let v and w solve the `Linearised` problem. A change in the data changes the loss by −⟨v, ·⟩ of
    the net force on x, by −⟨w, ·⟩ of Dx, and likewise through the radii and the bounds. Autograd
    takes it from those to the user's tensors. The multipliers are not unique, and have no gradient.
    """

    method: Method[Any]
    exact: bool = False
    """Whether the method's answers leave no doubt about which groups of Dx are at zero."""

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
        method, rtol = self.method.limited(options.max_steps), options.relative(point.x.dtype)
        options = ResolvedOptions(max_steps=options.max_steps, on_failure="ignore")
        decided = torch.ones_like(point.x[..., 0], dtype=torch.bool)
        if not self.exact and rtol > (tight := _tolerance_for_gradients(problem)):
            real = shallow_copy(problem)
            real.is_complex = False
            closer = drive(method, real, _as_solution(point), replace(options, rtol=tight))
            assert closer.multiplier is not None
            rtol = tight
            point, decided = Iterate(closer.x, closer.multiplier), closer.converged

        unit = grad.x.abs().amax(-1, keepdim=True)  # Squares of tiny gradients would underflow.
        unit = unit.masked_fill(unit == 0, 1.0)
        model = Linearised(problem, point, grad.x / unit, min(1.5 * rtol**0.5, 0.05))
        found = drive(method, model, None, options)
        assert found.multiplier is not None
        v, (w, q), D = found.x, model.parts(found.multiplier), model.transform
        values: list[Tensor | None] = [None] * 5
        if needed[0] or needed[1]:
            values[:2] = -unit * v, -unit * w
        if needed[2]:
            values[2] = -unit * model.tangents.sum(model.tangents.normals * D.matvec(v))
        if needed[3] or needed[4]:
            force = D.rmatvec(w) + (model.gradient(v) if model.denoises else model.force(v, q))
            holding = model.read("holding", v)
            values[3:] = -unit * force * (holding > 0), -unit * force * (holding < 0)
        wanted = [value if need else None for value, need in zip(values, needed, strict=True)]
        return Gradients(wanted, torch.where(decided & found.converged, 0.0, torch.inf))


def _tolerance_for_gradients(problem: GeneralisedLasso) -> float:
    """The loosest gap at which few enough groups are wrongly taken to be at zero, or off it.

    Their errors average out over a large image, but in a small one each counts.
    """
    return min(1e-3, 2e-8 * problem.size) if problem.denoises else min(1e-5, 2e-9 * problem.size)


def _as_solution(point: Iterate) -> Solution:
    x, none = point.x, point.x.new_empty(0)
    return Solution(
        x=x, blocks=(x,), multiplier=point.multiplier, status=none, steps=none, residual=none
    )
