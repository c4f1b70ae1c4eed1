"""The methods of revision 1, so that weights which were trained for them give the same images.

For `MRI` they take plain gradient steps. For any other operator they take six conjugate-gradient
steps, with a ridge in proportion to the residual.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi.engine.parameters import Parameters, Range
from torchvi.layers.imaging.methods import (
    PROJSM_RANGES,
    SHARED_RANGES,
    ImagingMethod,
    corrected,
    denoised,
)
from torchvi.layers.imaging.normalised import Normalised
from torchvi.layers.schedule import Scheduled
from torchvi.solvers.projsm import NU


class ImagingCQ(ImagingMethod):
    """CQ with momentum. For `MRI`, each step begins with a plain one that has no prior."""

    revision = 1
    ranges: ClassVar[dict[str, Range]] = {
        "step": Range(0, 2),
        "momentum": Range(0, 1),
        "plain_step": Range(0, 2),
        "plain_momentum": Range(0, 1),
        **SHARED_RANGES,
    }

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        return {
            "step": p("step", 1.2),
            "momentum": p("momentum", 0.6 + 0.25 * progress),
            "plain_step": p("plain_step", 1.2),
            "plain_momentum": p("plain_momentum", 0.8 + 0.15 * progress),
            "ridge": p("ridge", 7.0),
            "move": p("move", 3.0 * 0.4**progress),
            "misfit": p("misfit", 1.0),
            "grain": p("grain", 1.0),
            "floor": torch.zeros_like(progress),
        }

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[tuple[Normalised, Tensor]]:
        B, y = problem.B, problem.y
        x = previous = problem.start
        for p in steps:
            z = origin = torch.lerp(
                x, previous, -p("plain_momentum" if problem.is_mri else "momentum")
            )
            if problem.is_mri:
                previous, x = x, z + p("plain_step") * B.rmatvec(y - B.matvec(z))
                z = torch.lerp(x, previous, -p("momentum"))
            move, misfit = _data_step(problem, y - B.matvec(z), p)
            z = z + p("step") * move
            previous, x = x, denoised(problem, prior, z, z - origin, misfit, p)
            yield problem, x


class ImagingProjSM(ImagingMethod):
    """ProjSM on one block."""

    revision = 1
    ranges = PROJSM_RANGES

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        beta = p("beta", 1.0)
        return {
            "beta": beta,
            "gamma": p("gamma", 1.0),
            "r": p("r", 0.75 / NU * beta),
            "ridge": p("ridge", 7.0),
            "move": p("move", 2.0),
            "misfit": p("misfit", 1.0),
            "grain": p("grain", 1.2),
            "floor": torch.zeros_like(progress),
        }

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[tuple[Normalised, Tensor]]:
        x, lam = problem.start, torch.zeros_like(problem.y)
        for p in steps:
            violation = problem.B.matvec(x) - problem.y
            move, misfit = _data_step(problem, lam - p("beta") * violation, p)
            predictor = denoised(problem, prior, x + move / p("r"), move / p("r"), misfit, p)
            x, lam = corrected(problem, x, lam, predictor, violation, p)
            yield problem, predictor


def _data_step(problem: Normalised, residual: Tensor, p: Scheduled) -> tuple[Tensor, Tensor]:
    """The move for a residual, and the residual's root mean square."""
    B, misfit = problem.B, problem.misfit(residual)
    move, ridge = B.rmatvec(residual), p("ridge") * misfit + 1e-5
    if not problem.is_mri:
        move = conjugate_gradient(
            lambda x: torch.addcmul(B.rmatvec(B.matvec(x)), ridge, x), move, rtol=1e-3, max_steps=6
        )
    return move, misfit
