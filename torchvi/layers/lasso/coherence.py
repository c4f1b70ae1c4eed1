"""Telling a random matrix from a dictionary or a blur, by the cosines between its columns."""

import torch
from torch import Tensor

from torchvi._core.vectors import divide, norm, probe_vector, times
from torchvi.layers.lasso.preconditioner import Coherence, Preconditioned

# How many columns are compared with all others, if B is at hand and if it is an operator.
_COLUMNS, _OPERATOR_COLUMNS = 128, 16
_RIDGE = 0.03
# In a random matrix of any size or conditioning, the cosines between whitened columns are nearly
# Gaussian, with a kurtosis of 3. A cosine dictionary has about 30, and a Gaussian blur 30 to 80.
_MOST_KURTOSIS = 10.0
# Message passing copes with heavy tails until a typical column has a neighbour as near as this.
_MOST_COSINE = 0.45
# With independent entries, m times the mean squared cosine is 1.
_MOST_CORRELATION = 3.0
# The mean of the columns' lengths times the mean of their reciprocals is 1 if they are equal.
_MOST_UNEVEN = 2.0


def measure_coherence(B: Preconditioned, like: Tensor) -> Coherence:
    """Compare a sample of B's columns with all the others."""
    (m, n), matrix = B.shape, B.preconditioner.matrix
    count = min(n, _OPERATOR_COLUMNS if matrix is None else _COLUMNS)
    sample = probe_vector(n, like).topk(count).indices
    own = torch.arange(n, device=like.device) == sample.unsqueeze(-1)
    if matrix is None:  # Only the sampled columns' lengths are known. They stand for all.
        gram = B.rmatvec(B.matvec(own.to(like.dtype)))
        raw = whitened = divide(gram, gram.gather(-1, sample.unsqueeze(-1))).clamp(-1, 1)
    else:
        weights = B.whitening_weights(like.new_full((1,), _RIDGE))
        raw, whitened = _cosines(matrix.mT, sample), _cosines(matrix.mT * weights, sample)
    raw, squares = (cosines.masked_fill(own, 0.0).square() for cosines in (raw, whitened))
    heavy_tailed = (n - 1) * squares.square().mean() > _MOST_KURTOSIS * n * squares.mean().square()
    near = squares.amax(-1).sqrt().mean() > _MOST_COSINE
    correlated = m * raw.mean() > _MOST_CORRELATION
    uneven = B.l1_weights().mean() > _MOST_UNEVEN
    return Coherence(heavy_tailed & near, heavy_tailed & uneven, heavy_tailed | correlated)


def _cosines(rows: Tensor, sample: Tensor) -> Tensor:
    """Between each row in `sample` and every row."""
    rows = divide(rows, norm(rows))
    return times(rows, rows.index_select(0, sample))
