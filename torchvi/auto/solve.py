"""Choosing the methods for any problem."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Unpack

import torch

from torchvi._core.tensors import Array, uncompiled
from torchvi.auto.intersections import solve_without_projections
from torchvi.auto.lasso import lasso_methods
from torchvi.auto.qp import solve_qp
from torchvi.engine.driver import drive
from torchvi.engine.initial_state import Start, given_dtype, given_point
from torchvi.engine.method import IterativeMethod, Method
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.solution import Solution
from torchvi.penalties.entropy.disjoint import has_disjoint_rows
from torchvi.problems.base import Problem
from torchvi.problems.entropic import is_entropic
from torchvi.problems.lasso.problem import Lasso
from torchvi.problems.qp.problem import QP
from torchvi.problems.structured import StructuredVI
from torchvi.problems.vi import VI
from torchvi.solvers import Newton, ProjSM, SubgradientExtragradient
from torchvi.solvers._linearised import FEW_MULTIPLIERS
from torchvi.solvers.accelerated_gradient import AcceleratedGradient
from torchvi.solvers.affine_splitting import affine_methods
from torchvi.solvers.alternating_minimisation import AlternatingMinimisation
from torchvi.solvers.entropy.logit_newton import LogitNewton, WideLogitNewton
from torchvi.solvers.entropy.quantal_response import QuantalResponse
from torchvi.solvers.newton.cost import first_order_steps
from torchvi.solvers.newton.projected import ProjectedNewton
from torchvi.solvers.primal_dual import PrimalDual

# In order of preference.
_GENERAL: tuple[type[IterativeMethod[Any, Any]], ...] = (
    PrimalDual,
    ProjSM,
    SubgradientExtragradient,
)
_NEWTON_STEPS, _STEPS_AFTER_LOGITS = 200, 500


@uncompiled
def solve(
    problem: Problem, init: Array | Solution | None = None, **options: Unpack[Options]
) -> Solution:
    """Solve a batch of problems of any kind, with nothing to tune.

    It scales the constraints, picks a method and adapts it to each sample. f need only be
    monotone and continuous, and the steps evaluate it only inside its domain.

    Args:
        problem: one from `torchvi.problems`.
        init: a starting point `(*batch, n)`, or an earlier `Solution`. It is needed if nothing else
            tells the size of x. If f is not finite there, the solve starts inside the domain.
        **options: `rtol`, `atol`, `max_steps`, `on_failure`, `backward`, `checkpoint`, `history`,
            `progress` and `compiled`. The manual's page on options explains them.

    Returns:
        A `Solution`, with x of shape `(*batch, n)` and a status for each sample. Gradients flow
        from x and the multiplier to the problem's tensors.

    Examples:
        Two routes share a demand of 3:

        >>> import torch
        >>> from torchvi import problems, sets
        >>> cost = torch.tensor([1.0, 2.0])
        >>> game = problems.VI(lambda flow: cost + flow, sets.Simplex(3.0))
        >>> solve(game, torch.zeros(2)).x.round(decimals=3)
        tensor([2., 1.])
    """
    resolved = ResolvedOptions.of(options)
    given_dtype(problem, init)  # It refuses what is not a problem.
    if isinstance(problem, Lasso):
        return drive(lasso_methods, problem, init, resolved)
    if type(problem) is QP:
        return solve_qp(problem, init, resolved)
    if problem.size is None:  # Its other forms need a size.
        problem = problem.sized(given_point(problem, init).x.shape[-1])
    general = partial(drive, general_methods)
    solution = solve_without_projections(problem, init, resolved, general)
    return solution or general(problem, init, resolved)


def general_methods(
    problem: Problem, start: Start, options: ResolvedOptions
) -> Iterator[Method[Any]]:
    """First-order steps for as long as a Newton solve would take, then that, then more of them."""
    if isinstance(problem, VI) and is_entropic(problem):
        yield QuantalResponse()
        yield LogitNewton()
        if start.like.dtype != torch.float64:
            yield WideLogitNewton()
        if options.mode(problem.unique) == "implicit" and not options.history:
            # Only a function that autograd cannot follow should need more, and each step is dear.
            if has_disjoint_rows(problem.domain):
                yield PrimalDual().limited(_STEPS_AFTER_LOGITS)
            return
    if AcceleratedGradient.form_of(problem):
        yield AcceleratedGradient()
        return
    # Where solutions are many, or steps are differentiated, the answer depends on the method.
    implicit = problem.unique and options.mode(problem.unique) == "implicit"
    if implicit:
        yield from affine_methods(problem, start.like)
    if implicit and isinstance(problem, StructuredVI) and problem.multipliers > FEW_MULTIPLIERS:
        yield AlternatingMinimisation().limited(options.max_steps // 2)
    yield ProjectedNewton()
    if implicit and (steps := first_order_steps(problem, start)) < math.inf:
        if steps:
            yield PrimalDual().limited(10 * math.ceil(steps / 10))
        yield Newton().limited(_NEWTON_STEPS)
    yield next((kind for kind in _GENERAL if kind.form_of(problem)), PrimalDual)()
