"""Learning a solver's parameters for a family of problems."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torchvi import solvers
from torchvi._core.tensors import require, require_choice
from torchvi.engine.solution import Solution
from torchvi.engine.solver import Solver
from torchvi.layers import Unrolled
from torchvi.problems import Problem
from torchvi.training.learner import Learner, compare

Batch: TypeAlias = Problem | tuple[Problem, Tensor]


class LearnedSolver(Learner):
    """Trains `Unrolled(solver, steps, learn, shared)`, which is its `layer`.

    A batch is a problem, or a problem and its solutions x. If a network builds the problems, attach
    it before `fit`, as in `model.network = network`, and it is trained and saved too.

    Args:
        solver: the name of a class in `torchvi.solvers`, or in Python any solver.
        steps: the depth.
        learn: the names of the solver's parameters to train.
        shared: whether all steps use one value of each.
        loss: "residual" needs no solutions, and "solution" is the distance to them.
        learning_rate: Adam's.

    Examples:
        >>> LearnedSolver("ProjSM", steps=8).layer.offsets["beta"].shape
        torch.Size([8])
    """

    def __init__(
        self,
        solver: str | Solver[Any, Any],
        steps: int = 16,
        learn: str | Sequence[str] = ("beta",),
        shared: bool = False,
        loss: Literal["residual", "solution"] = "residual",
        learning_rate: float = 0.03,
    ) -> None:
        super().__init__(learning_rate)
        require_choice(loss, "loss", ("residual", "solution"))
        self.layer = Unrolled(_as_solver(solver), steps, learn, shared)
        require(
            len(self.layer.offsets) > 0,
            "learn is empty, so there is nothing to train. Name some of the solver's parameters: "
            f"{', '.join(self.layer.solver.ranges) or 'it has none'}.",
        )
        self.save_hyperparameters(ignore="solver")
        # An instance cannot go into a checkpoint, so loading one asks for it again.
        self.hparams["solver"] = solver if isinstance(solver, str) else None
        self.hparams["learn"] = [learn] if isinstance(learn, str) else list(learn)

    def forward(self, problem: Problem) -> Solution:
        return self.layer(problem)

    def _error(self, batch: Batch) -> Tensor:
        scores = self._scores(batch)
        if self.hparams["loss"] == "residual":
            return scores["residual"].square()
        if "error" not in scores:
            raise ValueError(
                'loss is "solution", but the batch has no solutions. Return (problem, x) from '
                'draw, or use loss="residual".'
            )
        return scores["error"]

    def _scores(self, batch: Batch) -> dict[str, Tensor]:
        problem, x = batch if isinstance(batch, Sequence) else (batch, None)
        # Lightning's 64-bit precision converts tensors, but not the problems that hold them.
        solution = self(problem.double() if self.dtype == torch.float64 else problem)
        if x is None:
            return {"residual": solution.residual}
        if x.shape != solution.x.shape:
            raise ValueError(
                f"The batch's solutions have shape {tuple(x.shape)}, but its problem's x has "
                f"{tuple(solution.x.shape)}. Give one solution a problem, with its blocks joined."
            )
        return {"residual": solution.residual, **compare(solution.x, x)}


def _as_solver(solver: str | Solver[Any, Any] | None) -> Solver[Any, Any]:
    if solver is None:
        raise ValueError(
            "solver is missing, as it is from the checkpoint of a solver given as an instance. "
            "Use LearnedSolver.load_from_checkpoint(path, solver=...)."
        )
    if not isinstance(solver, str):
        return solver
    require_choice(solver, "solver", [name for name in solvers.__all__ if name != "Solver"])
    return getattr(solvers, solver)()
