"""Choosing a method for any problem."""

from typing import Any, Unpack

from torchvi._core.tensors import Array, uncompiled
from torchvi.auto.lasso import choose_lasso
from torchvi.auto.qp import choose_qp
from torchvi.engine.initial_state import given_point
from torchvi.engine.options import Options
from torchvi.engine.solution import Solution
from torchvi.engine.solver import Solver
from torchvi.problems.base import Problem
from torchvi.problems.lasso.problem import Lasso
from torchvi.problems.qp.problem import QP
from torchvi.problems.vi import VI
from torchvi.solvers import ProjSM, SubgradientExtragradient
from torchvi.solvers.balanced_gradient import BalancedGradient
from torchvi.solvers.hybrid import Hybrid
from torchvi.solvers.primal_dual import PrimalDual

# In order of preference.
_GENERAL: tuple[type[Any], ...] = (PrimalDual, ProjSM, SubgradientExtragradient)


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
        **options: `rtol`, `atol`, `max_steps`, `on_failure`, `backward`, `checkpoint`, `history`
            and `progress`. The manual's page on options and convergence explains them.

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
    if isinstance(problem, Problem) and problem.size is None:  # Its other forms need a size.
        problem = problem.sized(given_point(problem, init).x.shape[-1])
    return choose(problem, options)(problem, init)


def choose(problem: Problem, options: Options) -> Solver[Any, Any]:
    """The solver that `solve` runs on a problem."""
    if not isinstance(problem, Problem):
        return PrimalDual(**options)  # Which will say what is wrong.
    if isinstance(problem, Lasso):
        return choose_lasso(problem, options)
    if type(problem) is QP:
        return choose_qp(problem, options)
    if BalancedGradient.form_of(problem):
        return BalancedGradient(**options)
    # Where solutions are many, or steps are differentiated, the answer depends on the method.
    implicit = problem.unique and options.get("backward") in (None, "implicit")
    if implicit and (isinstance(problem, VI) or Hybrid.form_of(problem)):
        return Hybrid(**options)
    return next((kind for kind in _GENERAL if kind.form_of(problem)), PrimalDual)(**options)
