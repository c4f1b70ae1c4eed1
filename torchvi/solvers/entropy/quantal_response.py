"""Small games with an entropy, by a compiled Newton method on the logits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.batching import batch_shape
from torchvi.engine.method import Cost, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine
from torchvi.penalties.entropy import Entropy
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.vi import VI
from torchvi.sets.groups import Simplices
from torchvi.sets.simplex import Simplex

# Above this many unknowns, the factorisations of tensor operations are as fast.
_LARGEST = 64
_MAX_STEPS, _USUAL_STEPS = 100, 8


class QuantalResponse(Kernel[VI]):
    """Solves a VI of f(x) = Mx + q with `Entropy` on simplices, for a small dense M."""

    def obstacle(self, problem: VI, options: ResolvedOptions) -> str | None:
        if type(problem.penalty) is not Entropy or type(problem.domain) not in (Simplex, Simplices):
            return "only penalties.Entropy on a Simplex or on Simplices has a kernel"
        if type(problem.f) is not Affine or type(problem.f.M) is not Dense:
            return "f is not an operators.Affine with a dense matrix"
        return f"x has over {_LARGEST} entries" if problem.f.M.shape[0] > _LARGEST else None

    def cost(self, problem: VI) -> Cost:
        return Cost(batch_shape(problem).numel() * _work(problem.size or 0), 150 * _USUAL_STEPS)

    def solve(
        self, problem: VI, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        from torchvi._kernels import logit

        f, domain, n = problem.f, problem.domain, problem.size or 0
        assert isinstance(f, Affine)
        assert problem.penalty is not None
        if isinstance(domain, Simplices):
            owner, totals = domain.groups.owner.numpy(), domain.read("totals", like)
        else:
            owner, totals = np.zeros(n, np.int64), domain.read("total", like)
        inputs = f.M.to_dense(like), f.read("q", like), totals, problem.penalty.read("weight", like)
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        count, ends = batch.numel(), [n, n + int(owner[-1]) + 1]

        M = inputs[0].detach().double()  # One dtype, so that the kernel is compiled once.
        matrices = (
            (M if M.ndim == 2 else M.expand(*batch, n, n)).reshape(-1, n, n).contiguous().numpy()
        )
        data = np.empty((*batch, ends[1] + 1))
        for part, tensor in zip(np.split(data, ends, -1), inputs[1:], strict=True):
            part[...] = tensor.detach().numpy()
        arrays = matrices, data.reshape(count, ends[1] + 1), owner
        logits, report = np.zeros((count, n)), np.zeros((count, 4))
        if start is not None:
            logits[...] = (
                start.x.detach().double().clamp(min=1e-300).log().reshape(count, n).numpy()
            )
        rtol, limit = float(options.relative(like.dtype)), min(options.max_steps, _MAX_STEPS)
        _kernels.run(logit.solve, count, _work(n), *arrays, rtol, limit, logits, report)
        logits[np.isinf(report[:, 0])] = 0.0  # The next method takes these samples.
        x = torch.from_numpy(logits).exp().to(like.dtype).view(*batch, n)

        def pull_back(grad: Iterate, needed: Sequence[bool]) -> Gradients:
            given, out = (
                grad.x.double().reshape(count, n).contiguous().numpy(),
                np.empty((count, ends[1] + 2)),
            )
            _kernels.run(
                logit.pull_back, count, _work(n) / _USUAL_STEPS, *arrays, logits, given, out
            )
            found = torch.from_numpy(out).to(like.dtype).view(*batch, ends[1] + 2)
            by_q, by_totals, by_weight, miss = found.tensor_split([*ends, ends[1] + 1], -1)
            by_matrix = None
            if needed[0] and M.ndim == 2:
                by_matrix = by_q.reshape(count, n).T @ x.view(count, n)
            elif needed[0]:
                by_matrix = by_q.unsqueeze(-1) * x.unsqueeze(-2)
            return Gradients([by_matrix, by_q, by_totals, by_weight], 100 * miss.squeeze(-1))

        residual, scale, error, steps = torch.from_numpy(report).view(*batch, 4).split(1, -1)
        return Proposal(
            Iterate.primal(x),
            steps.squeeze(-1).long(),
            Residual(residual, scale),
            error.squeeze(-1),
            adjoint=Pullback(inputs, pull_back),
        )


def _work(n: int) -> float:
    """The multiplications in one solve."""
    return _USUAL_STEPS * (n**3 / 3 + 4 * n**2)
