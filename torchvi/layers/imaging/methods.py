"""The library's CQ and ProjSM steps, with a prior in place of the projection onto the images."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi._core.vectors import norm
from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.layers.imaging.normalised import Normalised
from torchvi.layers.imaging.prior import Shrinkage
from torchvi.layers.schedule import Scheduled, replaced
from torchvi.operators.base import LinearOperator
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.structured import StructuredVI
from torchvi.sets.base import Reals, Set
from torchvi.sets.simple import Point
from torchvi.solvers import cq, projsm

_INNER_STEPS, _LEAST_RIDGE = 6, 1e-5
# The ridge of `Data`, and the three weights in the noise level of `Prior`.
_SHARED_RANGES = dict.fromkeys(("ridge", "move", "misfit", "grain"), Range())


class ImagingMethod(nn.Module):
    """A method of fixed depth on a `Normalised` problem. All its `ranges` are learned."""

    ranges: ClassVar[dict[str, Range]]

    def __init__(self) -> None:
        super().__init__()
        self.settings = Settings(dict.fromkeys(self.ranges), self.ranges)

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        """Each parameter at each step, `(steps, 1)`. `progress` rises from 0 to 1 over them."""
        raise NotImplementedError

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[Tensor]:
        """Yield u after each step."""
        raise NotImplementedError


class ImagingCQ(ImagingMethod):
    """CQ with momentum, for an image u that the prior leaves as it is, with Bu = y.

    Where `Data` does not invert B, each step begins with a plain step that has no prior. It costs
    less than the prior does, and untangles the coils of a scan that has little noise.
    """

    ranges: ClassVar[dict[str, Range]] = {
        "step": Range(0, 2),
        "momentum": Range(0, 1),
        "plain_step": Range(0, 2),
        "plain_momentum": Range(0, 1),
        **_SHARED_RANGES,
    }

    def __init__(self) -> None:
        super().__init__()
        self.cq = cq.CQ()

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
        }

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[Tensor]:
        posed = SplitFeasibility(problem.B, Reals(), Point(problem.y))
        x = previous = problem.start
        one = x.new_ones(1)
        for p in steps:
            name = "plain_momentum" if problem.well_conditioned else "momentum"
            ahead = origin = torch.lerp(x, previous, -p(name))
            if problem.well_conditioned:
                plain = replace(p, values={"step": p("plain_step")})
                previous, x = x, self.cq.step(posed, cq.State(ahead, one), plain).x
                ahead = torch.lerp(x, previous, -p("momentum"))
            A = Data(problem, p("ridge"))
            step = replaced(posed, A=A, C=Prior(prior, A, origin, p))
            previous, x = x, self.cq.step(step, cq.State(ahead, one), p).x
            yield x


class ImagingProjSM(ImagingMethod):
    """ProjSM on Bu = y, as one block whose domain is the images that the prior leaves alone."""

    ranges: ClassVar[dict[str, Range]] = {
        **{name: projsm.ProjSM.ranges[name] for name in ("beta", "gamma", "r")},
        **_SHARED_RANGES,
    }

    def __init__(self) -> None:
        super().__init__()
        self.projsm = projsm.ProjSM()

    def schedule(self, p: Parameters, progress: Tensor) -> dict[str, Tensor]:
        beta = p("beta", 1.0)
        return {
            "beta": beta,
            "gamma": p("gamma", 1.0),
            "nu": torch.full_like(beta, projsm.NU),
            "r": p("r", 0.75 / projsm.NU * beta),  # Remark 3.2, for one block with ‖B‖ ≤ 1.
            "ridge": p("ridge", 7.0),
            "move": p("move", 2.0),
            "misfit": p("misfit", 1.0),
            "grain": p("grain", 1.2),
        }

    def iterates(
        self, problem: Normalised, prior: nn.Module, steps: Sequence[Scheduled]
    ) -> Iterator[Tensor]:
        posed = StructuredVI([Block(problem.B)], problem.y)
        state = projsm.State.of_unit_block(Iterate(problem.start, torch.zeros_like(problem.y)))
        for p in steps:
            A = Data(problem, p("ridge"))
            block = replaced(posed.blocks[0], A=A, domain=Prior(prior, A, state.corrected.x, p))
            state = self.projsm.step(replaced(posed, blocks=[block]), state, p)
            yield state.x


class Data(LinearOperator):
    """B for one step, which notes the root mean square of the residual that its adjoint is given.

    Gradient steps would take thousands of iterations to undo a blur. So unless B is well
    conditioned, residuals are measured in the inner product of (BBᵀ + ρI)⁻¹. There the adjoint is
    (BᵀB + ρI)⁻¹Bᵀ, and the norm is still at most 1. ρ is `ridge` times that root mean square.
    """

    misfit: Tensor

    def __init__(self, problem: Normalised, ridge: Tensor) -> None:
        super().__init__(problem.B.shape)
        self.problem, self.ridge = problem, ridge

    def matvec(self, x: Tensor) -> Tensor:
        return self.problem.B.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        B, self.misfit = self.problem.B, norm(y) / self.problem.measured.sqrt()
        if self.problem.well_conditioned:
            return B.rmatvec(y)
        ridge = self.ridge * self.misfit + _LEAST_RIDGE
        return conjugate_gradient(
            lambda x: torch.addcmul(B.rmatvec(B.matvec(x)), ridge, x),
            B.rmatvec(y),
            rtol=1e-3,
            max_steps=_INNER_STEPS,
        )


class Prior(Set):
    """A prior as the projection of one step, which has moved from `origin` to the point given.

    The default prior is told a noise level. It is a weighted sum of three signs of error: the
    length of that move, the residual, and the grain of the image. The last shows the noise where
    the residual cannot, because the data can be fitted exactly.
    """

    def __init__(self, prior: nn.Module, data: Data, origin: Tensor, p: Scheduled) -> None:
        super().__init__()
        self.prior, self.data, self.origin, self.p = prior, data, origin, p

    def project(self, x: Tensor) -> Tensor:
        problem, p = self.data.problem, self.p
        image = x.reshape(x.shape[:-1].numel(), *problem.grid, problem.channels).movedim(-1, 1)
        if isinstance(self.prior, Shrinkage):
            move = norm(x - self.origin) / x.shape[-1] ** 0.5
            level = p("move") * move + p("misfit") * self.data.misfit + torch.finfo(x.dtype).eps
            level = level + p("grain") * _grain(image).view_as(move)
            result = self.prior(image, level.reshape(len(image), 1, 1, 1), p.index)
        else:
            result = self.prior(image.contiguous())
            _require_image(result, image)
        return result.movedim(1, -1).reshape(x.shape).to(x.dtype)


def _grain(image: Tensor) -> Tensor:
    """The mean size of the finest diagonal Haar coefficients, where images have least and noise
    has as much as anywhere."""
    details = image.diff(dim=-2).diff(dim=-1)
    return details.abs().sum((1, 2, 3)) / (2 * max(details.shape[1:].numel(), 1))


def _require_image(result: object, image: Tensor) -> None:
    if not isinstance(result, Tensor) or result.shape != image.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"prior returned {got} for an input of shape {tuple(image.shape)}, but must return a "
            "tensor of that shape. A real image has 1 channel, and a complex one 2. Give "
            "convolutions padding='same'."
        )
