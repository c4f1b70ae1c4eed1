"""Image recovery as a layer, from measurements and their operator to images."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.complex import complexified
from torchvi._core.part import require_same_precision
from torchvi._core.tensors import (
    Array,
    as_point,
    cast_like,
    full_precision,
    require_choice,
    require_count,
    widened,
)
from torchvi.engine.parameters import Parameters
from torchvi.layers.imaging.legacy import ImagingCQ, ImagingProjSM
from torchvi.layers.imaging.methods import CQWithPrior, ImagingMethod, ProjSMWithPrior
from torchvi.layers.imaging.normalised import Normalised, normalised
from torchvi.layers.imaging.prior import Shrinkage
from torchvi.layers.schedule import by_step
from torchvi.operators._grid import as_grid
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator

METHODS: dict[str, type[ImagingMethod]] = {"cq": CQWithPrior, "projsm": ProjSMWithPrior}
_LEGACY: dict[str, type[ImagingMethod]] = {"cq": ImagingCQ, "projsm": ImagingProjSM}


class UnrolledImaging(nn.Module):
    """(y, A) ↦ an image x with Ax ≈ y, by `steps` steps of a method with a learned prior.

    A step of CQ is x ← prior(z + step · (AᵀA + ρI)⁻¹Aᵀ(y − Az)), where z is x carried on by its
    momentum. The ridge ρ, and the work spent on that solve, follow the spectrum of A and the noise,
    which the layer estimates. A comes with each call, so one layer serves any mask, coils, blur,
    views, image size and units. A sample whose data hold NaN or infinity gives NaN, and spoils no
    other.

    Args:
        steps: the depth.
        method: "cq", which is the more accurate and the faster, or "projsm".
        prior: a module from `(batch, channels, H, W)` to the same shape, which all steps share. It
            sees images whose largest entries are near 1. A real image has one channel. A complex
            one has two, its real and imaginary parts once its smooth phase is divided out. The
            default has 1,800 parameters, and denoises before it is trained.

    Examples:
        >>> from torchvi import operators
        >>> A = operators.MRI(torch.arange(32).expand(32, 32) % 4 != 1)
        >>> image = UnrolledImaging()(A(torch.ones(32 * 32)), A)
        >>> image.shape, image.dtype
        (torch.Size([32, 32]), torch.complex64)
    """

    def __init__(self, steps: int = 10, method: str = "cq", prior: nn.Module | None = None) -> None:
        super().__init__()
        require_count(steps, "steps")
        require_choice(method, "method", tuple(METHODS))
        if not isinstance(prior, nn.Module | None):
            raise TypeError(
                f"prior must be an nn.Module, but got {type(prior).__name__}. "
                "Put a function in the forward of one."
            )
        self.steps, self.method = int(steps), method
        self.solver = METHODS[method]()
        self.prior = Shrinkage() if prior is None else prior
        self.offsets = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(steps)) for name in self.solver.ranges}
        )

    def forward(self, y: Array, A: Matrix, grid: tuple[int, int] | None = None) -> Tensor:
        """Recover an image from each sample of y.

        Args:
            y: the measurements, `(*batch, m)`. For MRI that is `kspace.flatten(-3)`.
            A: the operator, or one for each sample, from flat images to y.
            grid: (H, W), if A does not know it as `MRI`, `Radon` and `Convolution` do.

        Returns:
            The images, `(*batch, H, W)`. They are complex if y or A is.
        """
        y, problem = self._posed(y, A, grid)
        with full_precision(y.device):
            problem, u = deque(self._iterates(problem), maxlen=1).pop()
            return cast_like(problem.image(u), y)

    def iterates(
        self, y: Array, A: Matrix, grid: tuple[int, int] | None = None
    ) -> Iterator[Tensor]:
        """Recover each image, and show the steps.

        Args:
            y: the measurements, as in `forward`.
            A: the operator that took them.
            grid: as in `forward`.

        Yields:
            The images after each step, `(*batch, H, W)`.
        """
        y, problem = self._posed(y, A, grid)
        steps = self._iterates(problem)
        for _ in range(self.steps):
            with full_precision(y.device):
                problem, u = next(steps)
                image = problem.image(u)
            yield cast_like(image, y)

    @torch.no_grad()
    def schedule(self) -> dict[str, Tensor]:
        """The learned parameters.

        Returns:
            Each parameter's value at each step, `(steps,)`, by its name.
        """
        values = self._schedule(widened(self._like()))[1]
        return {name: values[name].squeeze(-1) for name in self.solver.ranges}

    def _iterates(self, problem: Normalised) -> Iterator[tuple[Normalised, Tensor]]:
        steps = by_step(*self._schedule(problem.y.new_empty(0)))
        yield from self.solver.iterates(problem, self.prior, steps)

    def _schedule(self, like: Tensor) -> tuple[Parameters, dict[str, Tensor]]:
        # Stacked, even those that this call does not use get a gradient, as DDP requires.
        rows = torch.stack(list(self.offsets.values())).unsqueeze(-1).unbind()
        offsets = dict(zip(self.offsets, rows, strict=True))
        solver = self.solver
        p = Parameters(solver.settings, solver.ranges, like, unrolled=True, offsets=offsets)
        progress = torch.linspace(0, 1, self.steps, dtype=like.dtype, device=like.device)
        return p, solver.schedule(p, progress.unsqueeze(-1))

    def _like(self) -> Tensor:
        return next(iter(self.offsets.values())).new_empty(0)

    def _posed(
        self, y: Array, A: Matrix, grid: tuple[int, int] | None
    ) -> tuple[Tensor, Normalised]:
        """y as a tensor, and the problem that the steps work on."""
        if isinstance(y, LinearOperator):
            raise TypeError("y is an operator. The measurements come first: layer(y, A).")
        operator = as_operator(A, "A", allow_complex=True)
        y = as_point(y, "y", self._like(), allow_complex=True)
        if y.shape[-1] != operator.shape[0]:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but must be (*batch, {operator.shape[0]}) to fit "
                "A. Flatten k-space with .flatten(-3), and an image with .flatten(-2)."
            )
        require_same_precision("y", y, "the layer", self._like())
        dtype_like(operator, ("y", y))
        batch_shape(operator, ("y", y.shape[:-1]))
        operator._require_measurements(y)
        wide = complexified(y) if operator.is_complex else widened(y)
        with full_precision(y.device):
            return y, normalised(operator, wide, _grid_of(operator, grid))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take up the revision of the method that the weights were trained for."""
        kind = (METHODS if f"{prefix}solver.stored_revision" in state else _LEGACY)[self.method]
        fits = all(f"{prefix}offsets.{name}" in state for name in kind.ranges)
        if fits and not isinstance(self.solver, kind):
            self.solver = kind().to(self._like().device)
            # The same parameters in the same order, since an optimiser may already hold them.
            pairs = zip(sorted(kind.ranges), self.offsets.values(), strict=True)
            self.offsets = nn.ParameterDict(dict(pairs))
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, method={self.method!r}"


def _grid_of(A: LinearOperator, grid: tuple[int, int] | None) -> tuple[int, ...]:
    sizes = A.grid if grid is None else as_grid(grid)
    if sizes is None or len(sizes) != 2 or sizes[0] * sizes[1] != A.shape[1]:
        known = "A does not know it" if sizes is None else f"it is {sizes}"
        raise ValueError(
            f"The layer needs the shape of an image of {A.shape[1]} pixels, but {known}. "
            "Pass grid=(height, width)."
        )
    return sizes
