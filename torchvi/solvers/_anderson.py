"""Anderson acceleration of a fixed-point map, with a safeguard, for each sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import has_float64
from torchvi._core.vectors import norm

# The ridge of the least-squares problem, by the dtype that it is solved in.
_RIDGE = {torch.float64: 1e-8, torch.float32: 1e-5}
# How many rounds are remembered: as many as fit into so many numbers a sample, within limits.
_NUMBERS, _FEWEST, _MOST = 2**20, 5, 20


class Anderson(NamedTuple):
    """The last few rounds of u ↦ T(u), the newest last."""

    images: Tensor
    """T(u), `(*batch, memory, n)`."""
    residuals: Tensor
    """T(u) − u in the method's own metric, `(*batch, memory, k)`."""
    rounds: Tensor
    """How many of those rounds belong to the present map."""
    extrapolated: Tensor
    """Whether the last round started from an extrapolated point."""

    @classmethod
    def begin(cls, point: Tensor, residual: Tensor) -> "Anderson":
        memory = min(max(_NUMBERS // max(point.shape[-1], 1), _FEWEST), _MOST)
        images, residuals = (
            t.new_zeros(*t.shape[:-1], memory, t.shape[-1]) for t in (point, residual)
        )
        rounds = torch.zeros_like(point[..., :1])
        return cls(images, residuals, rounds, rounds > 0)

    def forget(self, changed: Tensor) -> "Anderson":
        """Start afresh for the samples whose map has changed."""
        return self._replace(rounds=self.rounds.masked_fill(changed, 0.0))

    def next(self, image: Tensor, residual: Tensor) -> tuple[Tensor, "Anderson"]:
        """Record a round, and return the point to start the next one from.

        If an extrapolation did not shorten the residual, its round is thrown away, and the
        iteration goes on from the point before it.
        """
        failed = self.extrapolated & ~(norm(residual) < norm(self.residuals[..., -1, :]))
        image = torch.where(failed, self.images[..., -1, :], image)
        residual = torch.where(failed, self.residuals[..., -1, :], residual)
        rounds = (self.rounds + 1).masked_fill(failed, 1.0)
        images, residuals = (
            torch.cat([old[..., 1:, :], new.unsqueeze(-2)], -2)
            for old, new in ((self.images, image), (self.residuals, residual))
        )
        weights = _weights(residuals, rounds).unsqueeze(-2)
        change = (weights @ (images[..., :-1, :] - image.unsqueeze(-2))).squeeze(-2)
        used = (rounds > 1) & (norm(change) < torch.inf)
        return torch.where(used, image + change, image), Anderson(images, residuals, rounds, used)


def _weights(residuals: Tensor, rounds: Tensor) -> Tensor:
    """The weights of the older rounds in the affine combination whose residual is shortest."""
    dtype = torch.float64 if has_float64(residuals.device) else torch.float32
    newest = residuals[..., -1:, :]
    age = torch.arange(residuals.shape[-2] - 1, 0, -1, device=residuals.device)
    differences = (residuals[..., :-1, :] - newest).masked_fill((age >= rounds).unsqueeze(-1), 0.0)
    unit = norm(newest).clamp(min=torch.finfo(newest.dtype).tiny)
    differences, newest = (differences / unit).to(dtype), (newest / unit).to(dtype)
    gram, ridge = differences @ differences.mT, _RIDGE[dtype]
    # The ridge bounds the weights where the residuals barely differ, as on an infeasible problem.
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge).add_(ridge)
    weights = torch.linalg.solve_ex(gram, differences @ newest.mT)[0]
    return -weights.squeeze(-1).to(residuals.dtype)
