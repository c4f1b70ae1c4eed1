"""Anderson acceleration of a fixed-point map, with a safeguard, for each sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, norm

_RIDGE = 1e-8
# How many rounds are remembered: as many as fit into so many numbers a sample, within limits.
_NUMBERS, _FEWEST, _MOST = 2**20, 5, 20


class Anderson(NamedTuple):
    """The last few rounds of u ↦ T(u), the newest last."""

    images: Tensor
    """T(u), `(*batch, memory, n)`."""
    moves: Tensor
    """T(u) − u in the method's own metric, `(*batch, memory, k)`."""
    rounds: Tensor
    """How many of those rounds belong to the present map."""
    leapt: Tensor
    """Whether the last round started from an extrapolated point."""

    @classmethod
    def begin(cls, point: Tensor, move: Tensor) -> "Anderson":
        memory = min(max(_NUMBERS // max(point.shape[-1], 1), _FEWEST), _MOST)
        images, moves = (t.new_zeros(*t.shape[:-1], memory, t.shape[-1]) for t in (point, move))
        rounds = torch.zeros_like(point[..., :1])
        return cls(images, moves, rounds, rounds > 0)

    def forget(self, changed: Tensor) -> "Anderson":
        """Start afresh for the samples whose map has changed."""
        return self._replace(rounds=torch.where(changed, 0.0, self.rounds))

    def next(self, image: Tensor, move: Tensor) -> tuple[Tensor, "Anderson"]:
        """Record a round, and return the point to start the next one from.

        If a leap did not shorten the move, its round is thrown away, and the iteration goes on
        from where it stood before the leap.
        """
        failed = self.leapt & ~(norm(move) < norm(self.moves[..., -1, :]))
        image = torch.where(failed, self.images[..., -1, :], image)
        move = torch.where(failed, self.moves[..., -1, :], move)
        rounds = torch.where(failed, 1.0, self.rounds + 1)
        images, moves = (
            torch.cat([old[..., 1:, :], new.unsqueeze(-2)], -2)
            for old, new in ((self.images, image), (self.moves, move))
        )
        weights = _weights(moves, rounds)
        leap = (weights.unsqueeze(-2) @ (images[..., :-1, :] - image.unsqueeze(-2))).squeeze(-2)
        leapt = (rounds > 1) & norm(leap).isfinite()
        return torch.where(leapt, image + leap, image), Anderson(images, moves, rounds, leapt)


def _weights(moves: Tensor, rounds: Tensor) -> Tensor:
    """The weights of the older rounds in the affine combination whose move is shortest."""
    newest = moves[..., -1:, :]
    age = torch.arange(moves.shape[-2] - 1, 0, -1, device=moves.device)
    differences = torch.where((age < rounds).unsqueeze(-1), moves[..., :-1, :] - newest, 0.0)
    unit = norm(newest)
    differences, newest = divide(differences, unit).double(), divide(newest, unit).double()
    gram = differences @ differences.mT
    # The ridge bounds the weights where the moves barely differ, as on an infeasible problem.
    ridge = _RIDGE * (1 + gram.diagonal(dim1=-2, dim2=-1))
    weights = torch.linalg.solve_ex(gram + ridge.diag_embed(), -differences @ newest.mT)[0]
    return weights.squeeze(-1).to(moves.dtype)
