"""Any solver as a layer of fixed depth."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchvi._core.batching import mask_samples, on_device
from torchvi._core.tensors import Array, full_precision, on_host, require_count
from torchvi.engine.initial_state import InitialState, Start, given_dtype, initialise
from torchvi.engine.outcome import Outcome
from torchvi.engine.run import Run
from torchvi.engine.solution import Solution
from torchvi.engine.solver import Solver
from torchvi.engine.stopping import Termination, check_convergence
from torchvi.problems.base import Iterate, Problem


class Unrolled(nn.Module):
    """Exactly `steps` steps of a solver, differentiated as they ran.

    A learned parameter starts at the value that the solver would use, given or chosen from the
    data, and training moves its logarithm or logit. So it stays in its range, and a layer trained
    at one scale of the data works at another.

    The `Solution` has a status, but falling short of the tolerance is no failure here and raises
    no warning. Its `residual` is differentiable, so it can be the loss.

    Args:
        solver: the method, with its options.
        steps: the depth.
        learn: the names of the solver's parameters to train, such as `("beta", "gamma")`.
        shared: whether all steps use one value of each, or each step has its own.

    Examples:
        >>> from torchvi import problems, solvers
        >>> layer = Unrolled(solvers.ProjSM(), steps=16, learn=("beta", "gamma"))
        >>> sum(p.numel() for p in layer.parameters())
        32
        >>> layer(problems.Lasso(torch.randn(4, 8), torch.randn(3, 4), penalty=0.1)).x.shape
        torch.Size([3, 8])
    """

    def __init__(
        self, solver: Solver[Any, Any], steps: int, learn: Sequence[str] = (), shared: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be an instance such as solvers.CQ(), but got {solver!r}.")
        require_count(steps, "steps")
        names = [learn] if isinstance(learn, str) else list(learn)
        for name in names:
            if name not in solver.ranges:
                raise ValueError(
                    f"learn names {name!r}, but the parameters of {type(solver).__name__} are "
                    f"{', '.join(map(repr, solver.ranges)) or 'none'}."
                )
        self.solver, self.steps, self.shared = solver, int(steps), shared
        self.offsets = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(1 if shared else steps)) for name in names}
        )

    def forward(self, problem: Problem, init: Array | Solution | None = None) -> Solution:
        """Run the steps.

        Args:
            problem: any problem that the solver takes.
            init: a starting point `(*batch, n)`, or an earlier `Solution`.

        Returns:
            A `Solution` whose `x` is `(*batch, n)`.
        """
        like, options = given_dtype(problem, init), self.solver.options
        with full_precision(like.device):
            run, initial = self._begin(problem, init)
            terminations = []
            for k in range(1, self.steps + 1):
                run.advance(1)
                if options.history or k == self.steps:
                    terminations.append(
                        check_convergence(
                            run.problem, run.answer(), initial.reference_scale, options
                        )
                    )
            point, bad = run.answer(), initial.bad
        outcome = Outcome(
            Iterate(torch.where(bad.unsqueeze(-1), torch.nan, point.x), point.multiplier),
            initial.reference_scale,
            Termination(
                *(
                    torch.where(bad, a, b)
                    for a, b in zip(initial.termination, terminations[-1], strict=True)
                )
            ),
            torch.where(bad, 0, self.steps),
            torch.stack([v.residual for v in terminations], -1) if options.history else None,
        )
        return outcome.solution(problem, like.dtype)

    def iterates(self, problem: Problem, init: Array | Solution | None = None) -> Iterator[Tensor]:
        """Run the steps, and show each.

        Args:
            problem: any problem that the solver takes.
            init: a starting point `(*batch, n)`, or an earlier `Solution`.

        Yields:
            x after each step, `(*batch, n)`.
        """
        like = given_dtype(problem, init)
        with full_precision(like.device):
            run, initial = self._begin(problem, init)
        for _ in range(self.steps):
            with full_precision(like.device):
                run.advance(1)
            x = torch.where(initial.bad.unsqueeze(-1), torch.nan, run.answer().x)
            yield problem.for_user(x.to(like.dtype))

    @torch.no_grad()
    def schedule(self, problem: Problem, init: Array | Solution | None = None) -> dict[str, Tensor]:
        """Show the parameters that the steps use on a problem.

        Args:
            problem: any problem that the solver takes.
            init: a starting point `(*batch, n)`, or an earlier `Solution`.

        Returns:
            For each parameter, its values, `(steps, *batch, k)`. k is 1 or the number of blocks.
        """
        run, _ = self._begin(problem, init)
        rows = []
        for _ in range(self.steps):
            run.seen = {}
            run.advance(1)
            rows.append({name: t.expand(*run.batch, t.shape[-1]) for name, t in run.seen.items()})
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    def _begin(self, problem: Problem, init: Array | Solution | None) -> tuple[Run, InitialState]:
        problem = on_device(problem, like := given_dtype(problem, init))
        initial = initialise(
            problem,
            Start.of(problem, init, like),
            self.solver.settings,
            self.solver.options,
            unrolled=True,
        )
        point, bad = initial.point, initial.bad
        if not on_host(bad) or bad.any():
            problem, point = mask_samples(problem, bad), initial.without(bad)
            initial = initial._replace(
                reference_scale=torch.where(bad.unsqueeze(-1), 0.0, initial.reference_scale)
            )
        return Run(self.solver, problem, point, self._offsets_at), initial

    def _offsets_at(self, index: int) -> dict[str, Tensor]:
        return {name: shift[0 if self.shared else index] for name, shift in self.offsets.items()}

    def extra_repr(self) -> str:
        return f"steps={self.steps}, shared={self.shared}"
