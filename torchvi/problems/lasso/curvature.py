"""A cheap proof that a LASSO is well conditioned on its support."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.products import times
from torchvi._core.vectors import divide, norm
from torchvi.operators.dense import Dense
from torchvi.problems.error_bound import is_strongly_monotone
from torchvi.problems.lasso.misfit import Misfit

_GRAM_ENTRIES, _SUPPORT_ENTRIES = 2**24, 2**26


def is_well_conditioned(data: Misfit, x: Tensor, support: Tensor, share: Tensor) -> Tensor:
    """Whether the Hessian on the `support` has no eigenvalue below a `share` of its usual size.

    It is False for all samples unless they share a small dense A and its row weights.
    """
    size = int(support.sum(-1).max())
    weights = x.new_ones(1) if data.row_weights is None else data.read("row_weights", x)
    shared = batch_shape(data.A).numel() == weights.shape[:-1].numel() == 1
    small = data.size**2 <= _GRAM_ENTRIES and share.numel() * size**2 <= _SUPPORT_ENTRIES
    if not (isinstance(data.A, Dense) and shared and small and size):
        return torch.zeros_like(share, dtype=torch.bool)
    A = data.A.to_dense(x).reshape(data.A.shape)
    gram = times(A.mT * weights.flatten(), A.mT)
    used, index = support.to(x.dtype).topk(size, sorted=False)
    hessian = gram[index.unsqueeze(-1), index.unsqueeze(-2)]
    hessian *= used.unsqueeze(-1) * used.unsqueeze(-2)
    diagonal = hessian.diagonal(dim1=-2, dim2=-1)
    if data.l2 is not None:
        diagonal += data.read("l2", x)
    terms = norm(data.A.rmatvec(data.weighted(data.target(x))) * support)
    slope = divide(terms, norm(x)).maximum(diagonal.amax(-1, keepdim=True))
    diagonal += (1 - used) * slope
    return is_strongly_monotone(hessian, share * slope)
