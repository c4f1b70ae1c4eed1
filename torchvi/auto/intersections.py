"""A VI on an intersection or a polyhedron, posed again without projections onto it.

Each such projection is itself an iteration, and is slowest from the distant points that a linear
cost leads to. An affine f is defined everywhere, so its constraints can go to a method that keeps
multipliers for them: that of a quadratic program if there is one, Newton's for smooth level sets,
and otherwise a splitting method.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.jacobian import Jacobian
from torchvi._core.tensors import Array, full_precision, widened
from torchvi._core.vectors import join, norm, probe_vector, times
from torchvi.auto.qp import solve_qp
from torchvi.engine.failure import ConvergenceError
from torchvi.engine.functional import transforms_at_work
from torchvi.engine.initial_state import given_point
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.solution import Solution, Status, has_no_answer
from torchvi.operators.algebra import vstack
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Affine
from torchvi.problems.base import Problem
from torchvi.problems.block import Block
from torchvi.problems.lagrangian import Lagrangian
from torchvi.problems.qp.problem import QP
from torchvi.problems.structured import StructuredVI
from torchvi.problems.vi import VI
from torchvi.sets import linear
from torchvi.sets.base import Reals, Set
from torchvi.sets.combined import Intersection, Product
from torchvi.sets.level import LevelSet
from torchvi.sets.linear_form import is_linear, linear_form
from torchvi.sets.simple import Box, Point

# A quadratic program gets dense matrices: for up to so many unknowns, and so many entries of P.
_LARGEST, _ENTRIES = 1024, 2**24
_TRIAL_STEPS = 1000
_NESTED = (
    "Every step of this solve projects onto an Intersection with a LevelSet, which is an iteration "
    "inside an iteration and can take minutes. If f is defined on all of the other set, give each "
    "set a block: problems.StructuredVI([Block(I, f, other_set), Block(-I, domain=level_set)]), "
    "with I = operators.Identity(n)."
)

Solve = Callable[[Problem, Tensor | None, ResolvedOptions], Solution]


def solve_without_projections(
    problem: Problem, init: Array | Solution | None, options: ResolvedOptions, solve: Solve
) -> Solution | None:
    """The solution by way of another form, or None if the problem is best solved as it is."""
    if type(problem) is not VI or problem.penalty is not None or options.mode(True) != "implicit":
        return None
    members = _members(problem.domain)
    if len(members) == 1 and type(members[0]) is not linear.Polyhedron:
        return None
    x = given_point(problem, init).x.detach()
    if x.is_meta or not x.numel() or x.dtype != widened(x).dtype:
        return None
    try:
        with full_precision(x.device):
            return _by_another_form(problem, members, x, init is not None, options, solve)
    except ConvergenceError as error:
        error.solution = error.solution and _as_vi(error.solution, x.shape[-1])
        raise


def _members(domain: Set) -> list[Set]:
    if type(domain) is not Intersection:
        return [domain]
    return [inner for member in domain.members for inner in _members(member)]


def _by_another_form(
    problem: VI, members: list[Set], x: Tensor, warm: bool, options: ResolvedOptions, solve: Solve
) -> Solution | None:
    # f is first tried inside the set that will go with it.
    simple = [it for it in members if not isinstance(it, linear.Constraints | LevelSet)]
    own = simple[-1] if simple else Reals()
    if transforms_at_work():  # They allow no look at the values of f.
        model = _Model(x, None, True) if type(problem.f) is Affine else None
    else:
        model = _affine_model(problem, own, x)
    if model is None:
        if any(isinstance(member, LevelSet) for member in members) and not transforms_at_work():
            warnings.warn(_NESTED, stacklevel=6)
        return None
    if model.matrix is not None and is_linear(problem.domain) and _is_convex(model.matrix):
        solution = _as_program(problem, model, x if warm else None, options)
    elif len(members) > 1:
        solution = _with_multipliers(problem, members, own, x, options, solve)
        if solution is None:
            structured, lift = _structured(problem, own, [it for it in members if it is not own], x)
            solution = solve(structured, lift(x), options)
    else:
        return None
    return solution and _as_vi(solution, x.shape[-1])


class _Model(NamedTuple):
    """What is known of an f that appears to be affine."""

    point: Tensor
    matrix: Tensor | None
    """The Jacobian, unless it is too large. That of a constant f is the number 0."""
    certain: bool
    """Whether f is that affine map everywhere, with a matrix that needs no gradient."""


@torch.no_grad()
def _affine_model(problem: VI, domain: Set, x: Tensor) -> _Model | None:
    """None unless f changes as its Jacobian says between two points of `domain`."""
    f, n = problem.f, x.shape[-1]
    if type(f) is Affine:
        with torch.enable_grad():
            matrix = f.M.to_dense(x) if n <= _LARGEST else None
        return _Model(
            x,
            matrix if matrix is None else matrix.detach(),
            matrix is None or not matrix.requires_grad,
        )
    first, second = (domain.project(k * probe_vector(n, x).abs().roll(k) + 0 * x) for k in (1, 3))
    jacobian = Jacobian(f, first)
    first = first.expand_as(jacobian.value)
    if jacobian.is_constant():
        unchanged = torch.equal(f(second).nan_to_num(), jacobian.value.nan_to_num())
        return _Model(first, x.new_zeros(()), True) if unchanged and n <= _LARGEST else None
    if n > _LARGEST or first.numel() * n > _ENTRIES:
        return None
    matrix = Jacobian(f, first).matrix()
    shared = matrix[(0,) * (matrix.ndim - 2)]
    model = _Model(first, shared if (matrix == shared).all() else matrix, False)
    return model if _fits(problem, model, second) else None


@torch.no_grad()
def _fits(problem: VI, model: _Model, x: Tensor) -> bool:
    """Whether f is the model's affine map at x, to within rounding."""
    assert model.matrix is not None
    values, change = (problem.f(x), problem.f(model.point)), times(model.matrix, x - model.point)
    terms = norm(join([*values, times(model.matrix.abs(), x.abs() + model.point.abs())]))
    return bool(
        (norm(values[0] - values[1] - change) <= 16 * torch.finfo(x.dtype).eps * terms).all()
    )


def _is_convex(P: Tensor) -> bool:
    """Whether P is symmetric and positive semidefinite, to within rounding."""
    if P.ndim == 0:
        return True
    slack = 8 * torch.finfo(P.dtype).eps * P.abs().amax((-2, -1), keepdim=True)
    identity = torch.eye(P.shape[-1], dtype=P.dtype, device=P.device)
    shifted = P + (slack + torch.finfo(P.dtype).tiny) * identity
    return (
        bool(((P - P.mT).abs() <= slack).all()) and not torch.linalg.cholesky_ex(shifted)[1].any()
    )


def _as_program(
    problem: VI, model: _Model, init: Tensor | None, options: ResolvedOptions
) -> Solution | None:
    """Minimise ½xᵀPx + qᵀx. It is None if f turns out not to be affine where that leads."""
    lower, upper, (A, b), (G, h) = linear_form(problem.domain, model.point)
    P = model.matrix if model.matrix is not None and model.matrix.ndim else None
    constraints: dict[str, Any] = {"lb": lower, "ub": upper}
    constraints |= {"G": G, "h": h} if h.shape[-1] else {}
    constraints |= {"A": A, "b": b} if b.shape[-1] else {}

    def solve(x: Tensor, init: Array | Solution | None, options: ResolvedOptions) -> Solution:
        q = problem.f(x) if P is None else problem.f(x) - times(P, x)
        return solve_qp(QP(P, q, **constraints), init, options)

    def finite(solution: Solution) -> Tensor:
        return torch.where(has_no_answer(solution.status).unsqueeze(-1), model.point, solution.x)

    if model.certain:
        return solve(model.point if P is None else torch.zeros_like(model.point), init, options)
    quiet = replace(options, on_failure="ignore")
    with torch.no_grad():
        first = solve(model.point, init, quiet)
    if not _fits(problem, model, finite(first)):
        return None
    # P has no gradient. Each solve from the last answer makes one more derivative exact in the
    # tensors that f reads, as a step of the chord method does.
    second = solve(finite(first), first, quiet)
    return replace(solve(finite(second), first, options), steps=first.steps)


def _with_multipliers(
    problem: VI, members: list[Set], own: Set, x: Tensor, options: ResolvedOptions, solve: Solve
) -> Solution | None:
    """Give each level set a multiplier. It is None if that fails, as it does at a kink."""
    levels = [it for it in members if isinstance(it, LevelSet)]
    if not levels or transforms_at_work():
        return None
    rest = [it for it in members if not isinstance(it, LevelSet)]
    inside = own.project(x + probe_vector(x.shape[-1], x)).detach()
    lagrangian = Lagrangian(
        problem.f, Intersection(rest) if rest[1:] else (rest or [own])[0], levels, inside
    )
    trial = replace(options, on_failure="ignore", max_steps=min(options.max_steps, _TRIAL_STEPS))
    with torch.no_grad():
        first = solve(lagrangian, pad(x, (0, len(levels))), trial)
    if not (first.converged | (first.status == Status.NOT_FINITE)).all():
        return None
    return replace(solve(lagrangian, first.x.nan_to_num(0), options), steps=first.steps)


def _structured(
    problem: VI, own: Set, others: list[Set], like: Tensor
) -> tuple[StructuredVI, Callable[[Tensor], Tensor]]:
    """x in its own set, and Cx = y with a piece of y in each other set. And x ↦ (x, y)."""
    matrices = [
        it.A if isinstance(it, linear.Constraints) else Identity(like.shape[-1]) for it in others
    ]
    images: list[Set] = []
    for member in others:
        if isinstance(member, linear.Constraints):
            b = member.read("b", like)
            b = b.expand(*b.shape[:-1], member.A.shape[0])
            images.append(Point(b) if isinstance(member, linear.Affine) else Box(None, b))
        else:
            images.append(member)
    C = vstack(matrices) if len(others) > 1 else matrices[0]
    image = Product(images, [M.shape[0] for M in matrices]) if len(others) > 1 else images[0]
    blocks = [Block(C, problem.f, own), Block(Identity(C.shape[0], -1.0), domain=image)]
    return StructuredVI(blocks), lambda x: join([x, C.matvec(x).detach()])


def _as_vi(solution: Solution, size: int) -> Solution:
    """The solution of another form, without that form's extra unknowns and multipliers."""
    x = solution.x[..., :size]
    return Solution(
        x=x,
        blocks=(x,),
        multiplier=None,
        status=solution.status,
        steps=solution.steps,
        residual=solution.residual,
        history=solution.history,
    )
