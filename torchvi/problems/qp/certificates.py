"""Proofs that a quadratic program has no solution, in balanced units.

Each entry is compared with the terms that it is summed from, so what is proved holds for matrices
whose entries differ from the user's by little more than rounding, however they are scaled.
"""

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, norm
from torchvi.problems.certificates import slack
from torchvi.problems.qp.system import System, Vectors


def is_primal_infeasible(system: System, data: Vectors, x: Tensor, y: Tensor) -> Tensor:
    """Whether y proves, by Farkas's lemma, that ⟨y, Cz⟩ < ⟨y, (b, h)⟩ for every z in the box."""
    tolerance = _tolerance(system, y)
    y = _cleaned(torch.where(data.equal, y, y.clamp(max=0)) * data.binding, tolerance)
    push, size = system.C.rmatvec(y), system.magnitudes(y)[1].rmatvec(y.abs())
    # A push within rounding of zero is taken to be zero, if that is fair as far out as x.
    pushed = push.abs() > tolerance * size
    best = torch.where(pushed, torch.where(push > 0, data.ub, data.lb), 0.0)
    doubt = tolerance * (dot(y.abs(), data.rhs.abs()) + dot(size, best.abs()))
    doubt = doubt + dot(push.abs() * ~pushed, x.abs())
    return dot(y, data.rhs) - dot(push, best) > 10 * doubt


def is_dual_infeasible(system: System, data: Vectors, ray: Tensor) -> Tensor:
    """Whether the objective falls for ever along a ray that no constraint stops.

    Far out on it, rounding hides whether x is feasible, so `qp` settles that by another solve.
    """
    tolerance = _tolerance(system, ray)
    stopped = torch.where(ray > 0, data.ub, data.lb).isfinite()
    ray = _cleaned(ray.masked_fill(stopped, 0.0), tolerance)
    (P, C), size = system.magnitudes(ray), ray.abs()
    falls = dot(data.q, ray) < -10 * tolerance * dot(data.q.abs(), size)
    bend, terms, image = system.P.matvec(ray), P.matvec(size), system.C.matvec(ray)
    # The curvature is of second order in the ray's error, so it must vanish to within rounding.
    flat = dot(ray, bend) <= 2 * torch.finfo(ray.dtype).eps * dot(size, terms)
    excess = torch.where(data.equal, image.abs(), image) * data.binding
    kept = join([bend.abs() <= tolerance * terms, excess <= tolerance * C.matvec(size)])
    return falls & flat & kept.all(-1, keepdim=True)


def _tolerance(system: System, like: Tensor) -> float:
    """Iterates from a factorisation are accurate enough to be held to a stricter standard."""
    return max(1e-10, 10 * torch.finfo(like.dtype).eps) if system.factorable else slack(like)


def _cleaned(v: Tensor, tolerance: float) -> Tensor:
    """The direction of v, without the entries that are on their way to zero."""
    v = divide(v, norm(v))
    return v * (v.abs() > tolerance)
