"""CQ and ProjSM on images, with a prior in place of the projection.

`DataStep` stands for Bᵀ. That measures residuals in the inner product of (BBᵀ + ρI)⁻¹, in which the
norm of B is still at most 1.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchvi._core.vectors import dot, norm, square
from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.layers.imaging.data_step import DataStep
from torchvi.layers.imaging.normalised import Normalised
from torchvi.layers.imaging.prior import Shrinkage
from torchvi.layers.schedule import Scheduled

# The ridge of the data step, and the weights in the noise level of `denoised`.
SHARED_RANGES = dict.fromkeys(("ridge", "move", "misfit", "grain"), Range())
PROJSM_RANGES = {"beta": Range(), "gamma": Range(0, 2), "r": Range(), **SHARED_RANGES}


class ImagingMethod(nn.Module):
    """A method of fixed depth on a `Normalised` problem. All its `ranges` are learned."""

    ranges: ClassVar[dict[str, Range]]
    revision: ClassVar[int] = 2
    """It rises when the same weights would give other images. A state dict holds it."""

    def __init__(self) -> None:
        super().__init__()
        self.settings = Settings(dict.fromkeys(self.ranges), self.ranges)
        if self.revision > 1:
            self.register_buffer("stored_revision", torch.tensor(self.revision))

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        """Each parameter at each step, `(steps, 1)`. `progress` rises from 0 to 1 over them."""
        raise NotImplementedError

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[tuple[Normalised, Tensor]]:
        """Yield u after each step, with the problem that turns it into an image."""
        raise NotImplementedError


class CQWithPrior(ImagingMethod):
    """CQ with momentum, for an image u that the prior leaves as it is, with Bu = y."""

    ranges: ClassVar[dict[str, Range]] = {
        "step": Range(0, 2),
        "momentum": Range(0, 1),
        "floor": Range(),
        "closing_ridge": Range(),
        **SHARED_RANGES,
    }

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        return {
            "step": p("step", 1.25 + 0.15 * progress),
            "momentum": p("momentum", 0.73 + 0.14 * progress),
            "ridge": p("ridge", 6 * 90**progress),
            "tolerance": _tolerance(progress),
            "move": p("move", 1.2 + 0.4 * progress),
            "misfit": p("misfit", 0.5 + 0.5 * progress),
            "grain": p("grain", 1.3),
            "floor": p("floor", 0.06 * 0.015**progress),
            "closing_ridge": p("closing_ridge", 1.5),
        }

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[tuple[Normalised, Tensor]]:
        data = DataStep.of(problem)
        problem = data.problem
        x = previous = problem.start
        for p in steps:
            z = torch.lerp(x, previous, -p("momentum"))
            residual = problem.y - problem.B.matvec(z)
            move, data = data(residual, p("ridge"), p("tolerance"))
            # A mask's data can be fitted exactly, so their noise shows only before the solve.
            misfit = data.noise + data.eigenvalue**2 * problem.misfit(residual)
            z = torch.addcmul(z, p("step"), move)
            previous, x = x, denoised(problem, prior, z, move, misfit, p)
            yield problem, data.closed(x, p("closing_ridge")) if p is steps[-1] else x


class ProjSMWithPrior(ImagingMethod):
    """ProjSM on Bu = y, as one block whose domain is the images that the prior leaves alone."""

    ranges = PROJSM_RANGES

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        beta = p("beta", 2**progress)
        return {
            "beta": beta,
            "gamma": p("gamma", 1.0 + 0.2 * progress),
            "r": p("r", 0.5 * 3**progress * beta),
            "ridge": p("ridge", 20 * 20**progress),
            "tolerance": _tolerance(progress),
            "move": p("move", 1.6 + 1.2 * progress),
            "misfit": p("misfit", 1.0),
            "grain": p("grain", 1.0 + progress),
            "floor": 0.06 * 0.015**progress,
            "closing_ridge": torch.full_like(beta, 2.5),
        }

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[tuple[Normalised, Tensor]]:
        data = DataStep.of(problem)
        problem = data.problem
        x, lam = problem.start, torch.zeros_like(problem.y)
        for p in steps:
            violation = problem.B.matvec(x) - problem.y
            move, data = data(lam - p("beta") * violation, p("ridge"), p("tolerance"))  # (3.2a)
            move = move / p("r")
            predictor = denoised(problem, prior, x + move, move, data.noise, p)  # (3.2b)
            x, lam = corrected(problem, x, lam, predictor, violation, p)
            last = p is steps[-1]
            yield problem, data.closed(predictor, p("closing_ridge")) if last else predictor


def corrected(
    problem: Normalised, x: Tensor, lam: Tensor, predictor: Tensor, violation: Tensor, p: Scheduled
) -> tuple[Tensor, Tensor]:
    """Correction (3.4) of `solvers.ProjSM`, for one block with no f."""
    beta, dx = p("beta"), x - predictor
    remaining, size = problem.B.matvec(predictor) - problem.y, p("r") * square(dx)
    total = (size + beta * square(remaining)).clamp(min=torch.finfo(x.dtype).tiny)
    step = p("gamma") * (size + beta * dot(remaining, violation)) / total
    return x - step * dx, lam - step * beta * remaining


def denoised(
    problem: Normalised, prior: nn.Module, u: Tensor, move: Tensor, misfit: Tensor, p: Scheduled
) -> Tensor:
    """The prior's image of u, which the data step has reached by `move`.

    The default prior is told a noise level. It is a floor plus three signs of error: the length of
    that move, the misfit, and the grain of the image. The last shows the noise where the misfit
    cannot, because the data can be fitted exactly.
    """
    image = problem.planes(u)
    if isinstance(prior, Shrinkage):
        level = p("move") * norm(move) / u.shape[-1] ** 0.5 + p("misfit") * misfit
        level = level + p("grain") * problem.grain(u) + p("floor") + torch.finfo(u.dtype).eps
        result = prior(image, level.reshape(len(image), 1, 1, 1), p.index)
    else:
        result = prior(image.contiguous())
        _require_image(result, image)
    return result.movedim(1, -1).reshape(u.shape).to(u.dtype)


def _tolerance(progress: Tensor) -> Tensor:
    """Early solves can be rough. This only counts iterations, so no gradient could train it."""
    return 280 * 0.35**progress


def _require_image(result: object, image: Tensor) -> None:
    if not isinstance(result, Tensor) or result.shape != image.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"prior returned {got} for an input of shape {tuple(image.shape)}, but must return a "
            "tensor of that shape. A real image has 1 channel, and a complex one 2. Give "
            "convolutions padding='same'."
        )
