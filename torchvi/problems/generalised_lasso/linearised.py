"""The problem whose solution gives the gradients of a generalised LASSO."""

import math

import torch
from torch import Tensor

from torchvi._core.vectors import divide, norm
from torchvi.penalties._dual import Planes, Tangents
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.error_bound import Accuracy
from torchvi.problems.generalised_lasso.problem import Fit, GeneralisedLasso
from torchvi.problems.lasso.misfit import Misfit
from torchvi.sets.simple import Box

# The least singular value of D's rows at zero, as a fraction of ‖D‖, where it is not known.
_FLATTEST = 1e-4
# With an A, the relative error is about this many times the relative imbalance of the forces.
_SOFTNESS = 10.0


class Linearised(Fit):
    """The quadratic model of a problem at its solution x, less ⟨grad, v⟩.

    It is over the v that keep x's zeros of Dx and its active bounds. It has the problem's form with
    each projection replaced by its Jacobian, so every method for the problem solves it. That needs
    no unique multiplier.

    Args:
        grad: the gradient of a loss in x.
        accuracy: the relative error that is wanted in v, `(*batch, 1)`.
    """

    # Half of the error that the driver accepts. `looseness` scales the residuals to `accuracy`.
    rtol = 2.5e-3
    grad: Tensor
    flattest: Tensor
    looseness: Tensor

    def __init__(
        self, problem: GeneralisedLasso, point: Iterate, grad: Tensor, accuracy: Tensor
    ) -> None:
        x, (p, q), D, data = (
            point.x,
            problem.parts(point.multiplier),
            problem.transform,
            problem.data,
        )
        box = None
        if problem.box is not None:
            force = D.rmatvec(p) + (
                problem.gradient(x) if problem.denoises else problem.force(x, q)
            )
            ends = problem.box.read("lower", x), problem.box.read("upper", x)
            pinned = (x == torch.where(force > 0, *ends)) & (force != 0) | (ends[0] == ends[1])
            reach = torch.full_like(x, torch.inf).masked_fill_(pinned, 0.0)
            box = Box(-reach, reach)
        homogeneous = Misfit(data.A, x.new_zeros(data.A.shape[0]), data.row_weights, data.l2)
        super().__init__(homogeneous, D, box, problem.denoises)
        self.tangents = problem.conjugate(x).linearised(p, D.matvec(x))
        self.hold("looseness", accuracy / self.rtol, dims=1)
        self.hold("grad", grad, dims=1)
        self.hold("flattest", self._flattest(problem), dims=1)
        self.hold("step", problem.dual_step(x) if not problem.denoises else None, dims=1)
        # At a bound, the sign of the force tells which of the two holds x.
        self.hold("holding", None if box is None else force.sign() * pinned, dims=1)

    def _flattest(self, problem: GeneralisedLasso) -> Tensor:
        """The least that a nonzero error of unit length can violate the zeros of Dx."""
        D, groups, compliance = self.transform, problem.groups, self.tangents.compliance
        if not isinstance(groups, Planes):
            return self.gains(compliance)[1] * (_FLATTEST**0.5 if D._unitary else _FLATTEST)
        # On a flat run of L pixels that is π / L. Every seventh line is enough to find long runs.
        assert D.grid is not None
        planes, longest = compliance.unflatten(-1, (-1, *D.grid)), []
        for axis, size in enumerate(D.grid, -len(D.grid)):
            plane = planes.select(-len(D.grid) - 1, axis % groups.per_pixel)
            lines = plane.movedim(axis, -1).unsqueeze(-2).flatten(compliance.ndim - 1, -2)
            place = torch.arange(1, size + 1, device=lines.device)
            longest.append(
                (place - (place * (lines[..., ::7, :] > 0)).cummax(-1).values).amax((-2, -1))
            )
        runs = torch.stack(longest, -1).amax(-1, keepdim=True).clamp(min=8)
        return math.pi / runs.to(compliance.dtype)

    def conjugate(self, like: Tensor) -> Tangents:
        return self.tangents

    def pull(self, like: Tensor) -> Tensor:
        return self.grad

    def gradient(self, x: Tensor) -> Tensor:
        return super().gradient(x) - self.grad

    def force(self, x: Tensor, q: Tensor) -> Tensor:
        return super().force(x, q) - self.grad

    def dual_step(self, x: Tensor) -> Tensor:
        return self.gains(x)[1] ** -2 if self.denoises else self.read("step", x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        value, rounding, scale = self._residuals(point)
        return Residual((value - rounding).relu(), scale)

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        return self.estimate(point) / self.looseness

    def estimate(self, point: Iterate) -> Tensor:
        """The relative error in v, `(*batch, 1)`."""
        value, _, scale = self._residuals(point)
        return self.looseness * divide(value, scale).amax(-1, keepdim=True)

    def _residuals(self, point: Iterate) -> tuple[Tensor, ...]:
        """Each residual, its rounding, and its scale."""
        v, (p, q), D = point.x, self.parts(point.multiplier), self.transform
        (lipschitz, gain), eps = self.gains(v), torch.finfo(v.dtype).eps
        step, length = self.dual_step(v), self.length(v, self.grad, lipschitz)
        violation = norm(self.tangents.prox(p.addcmul(step, D.matvec(v)), step) - p) / step
        noise = eps * (self.spread(v, p, gain) + norm(p) / step)
        rows = [(violation, noise, self.read("flattest", v) * length)]
        force = self.gradient(v) if self.denoises else self.force(v, q)
        net = norm(self.unbalanced(v, force + D.rmatvec(p), lipschitz))
        noise = eps * (norm(self.grad) + gain * norm(p) + lipschitz * norm(v) / 8)
        if self.denoises:
            rows.append((net, 4 * noise, length))
        else:
            rows.append((net, noise, norm(self.grad) / _SOFTNESS))
            size = norm(misfit := self.misfit(v)) + 1e-3 * lipschitz.sqrt() * length
            rows.append((norm(misfit - q), eps * lipschitz.sqrt() * length, size))
        value, rounding, scale = (
            torch.cat(torch.broadcast_tensors(*column), -1) for column in zip(*rows, strict=True)
        )
        return value, rounding, self.looseness * scale
