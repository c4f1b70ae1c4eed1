"""The step toward the measurements: d = (BᵀB + ρI)⁻¹Bᵀr for a residual r, by conjugate gradients.

Gradient steps would need hundreds of iterations to undo a blur, or the folding of a regular mask.
An exact solve would amplify the noise, and waste time on a noisy scan. So the ridge ρ and the
number of iterations both follow the noise and the spectrum of B, which are estimated here.

The constants were fitted on simulated MRI, blur and CT, for images whose largest entry is 1.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchvi._core.tensors import on_host
from torchvi._core.vectors import norm, positive_or, probe_vector, square
from torchvi.layers.imaging.normalised import Normalised
from torchvi.operators.base import LinearOperator

_STEPS, _CLOSING_STEPS = 6, 24
_LEAST_RIDGE = 1e-5
# No solve shrinks its gradient by more than this factor, or goes below this root mean square.
_RTOL, _ATOL = 1e-3, 1e-7
# The first solve comes before any estimate of the noise. It has this ridge, in units of the mean
# eigenvalue, and takes the noise to be this large.
_FIRST_RIDGE, _FIRST_NOISE = 0.1, 0.03
# The part of what a solve removes from the residual that counts as noise, per mean eigenvalue.
_FITTED = 3.0
# The error that the closing solve expects in a pixel at most, and its tolerance.
_LARGEST_ERROR, _CLOSING_TOLERANCE = 0.07, 25.0


class DataStep(NamedTuple):
    """What is known of a problem's operator and noise. Each number is `(*batch, 1)`."""

    problem: Normalised
    gain: Tensor
    """The root mean square of Bᵀw for white noise w of deviation 1: √(tr BᵀB / pixels)."""
    eigenvalue: Tensor
    """The mean eigenvalue of BBᵀ. It is 1 for a mask, and about 1/C for a scan with C coils."""
    noise: Tensor
    """The deviation of the noise: the least estimate of it that the solves have given."""

    @classmethod
    def of(cls, problem: Normalised) -> Self:
        """The data step of the problem, which now starts from a first solve and has its scale."""
        B, size = problem.B, problem.start.shape[-1]
        probe = probe_vector(size, problem.start)
        gain = norm(B.matvec(probe - probe.mean()))  # A mean would overstate what a blur passes.
        eigenvalue = (size * gain**2 / problem.measured).clamp(max=1)
        residual, ridge = problem.y - B.matvec(problem.start), _FIRST_RIDGE * eigenvalue
        move, residual = _solve(B, residual, ridge, _FIRST_NOISE * gain, 0, _STEPS)
        start = problem.start + move
        scale = positive_or(start.abs().amax(-1, keepdim=True), 1.0)
        problem = problem._replace(
            y=problem.y / scale, start=start / scale, factor=problem.factor * scale
        )
        return cls(problem, gain, eigenvalue, problem.misfit(residual) / scale)

    def __call__(self, residual: Tensor, ridge: Tensor, tolerance: Tensor) -> tuple[Tensor, Self]:
        """The move for a residual, and this step with what that has shown of the noise.

        ρ is ridge · noise · eigenvalue. The solve ends once its gradient is below tolerance times
        the square of the gradient that noise alone would give. So clean data get a small ridge and
        many iterations.
        """
        B, goal = self.problem.B, tolerance * (self.noise * self.gain) ** 2
        move, left = _solve(B, residual, ridge * self.noise * self.eigenvalue, goal, 1, _STEPS)
        # A solve fits noise too, where eigenvalues are large and no measurements are to spare.
        freedom = (move.shape[-1] / self.problem.measured).clamp(max=1)
        fitted = (_FITTED * self.eigenvalue * freedom**2).clamp(max=1)
        noise = torch.lerp(self.problem.misfit(left), self.problem.misfit(residual), fitted)
        return move, self._replace(noise=self.noise.minimum(noise))

    def closed(self, u: Tensor, ridge: Tensor) -> Tensor:
        """u with the detail put back that the prior took for noise, but the measurements show.

        If the residual r is noise, ‖Bᵀr‖² / ‖r‖² is near the mean eigenvalue. If it is the image
        of lost detail, that ratio is larger, and the ridge falls with its cube. The ridge also
        rises with the size of r beside the fine detail that u has kept, and as the mean
        eigenvalue nears 1, where the ratio cannot tell the two apart.
        """
        problem, tiny = self.problem, _ATOL**2
        B, residual = problem.B, problem.y - problem.B.matvec(u)
        gradient = B.rmatvec(residual)
        whiteness = self.eigenvalue * square(residual) / (square(gradient) + tiny)
        size = problem.misfit(residual) / (problem.grain(u) + _ATOL)
        ridge = ridge * whiteness.clamp(max=10) ** 3 * size * (1 + 5 * self.eigenvalue**2)
        ridge = ridge + (self.noise / _LARGEST_ERROR) ** 2
        goal = _CLOSING_TOLERANCE * (self.noise * self.gain) ** 2
        return u + _solve(B, residual, ridge, goal, 0, _CLOSING_STEPS, gradient)[0]


def _solve(
    B: LinearOperator,
    residual: Tensor,
    ridge: Tensor,
    goal: Tensor,
    least: int,
    most: int,
    gradient: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The d that minimises ‖Bd − r‖² + ridge ‖d‖², and r − Bd before its last small correction.

    This is CGLS. After `least` steps, a sample stops where the root mean square of its gradient is
    below `goal`. On an accelerator it then stands still, so that no value is read on the host.
    """
    ridge = ridge + _LEAST_RIDGE
    direction = gradient = B.rmatvec(residual) if gradient is None else gradient
    move, size, count = torch.zeros_like(gradient), square(gradient), gradient.shape[-1]
    floor = (_RTOL**2 * size).clamp(min=count * _ATOL**2)
    goal = floor.maximum(count * goal**2)
    for step in range(most):
        running = size > (floor if step < least else goal)
        if on_host(running) and not running.any():
            break
        image = B.matvec(direction)
        curvature = torch.addcmul(square(image), ridge, square(direction))
        length = running * size / curvature.where(running, 1.0)
        move = torch.addcmul(move, length, direction)
        residual = torch.addcmul(residual, length, image, value=-1)
        gradient = torch.addcmul(B.rmatvec(residual), ridge, move, value=-1)
        size, previous = square(gradient), size
        direction = torch.addcmul(
            gradient, running * size / previous.where(running, 1.0), direction
        )
    # The last gradient is at hand, and ‖B‖ ≤ 1 makes this a safe step along it.
    return torch.addcdiv(move, gradient, 1 + ridge), residual
