"""The batches of QPs that `qp_layer` times, modelled on the layers of published networks."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """Arguments of `qp`, and the names of those whose gradient is wanted."""

    data: dict[str, Tensor | float]
    learned: tuple[str, ...]

    def to(self, dtype):
        return self._each(lambda _, t: t.to(dtype))

    def first(self, samples):
        return self._each(lambda name, t: t[:samples] if t.ndim > 1 + (name in "PGA") else t)

    def _each(self, change):
        data = {k: change(k, t) if torch.is_tensor(t) else t for k, t in self.data.items()}
        return Batch(data, self.learned)


def normal(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def times(M, v):
    return (M @ v.unsqueeze(-1)).squeeze(-1)


def own(samples, n, m, seed=0):
    """Each sample has its own P and G, and a point strictly inside."""
    draw = normal(seed)
    M, G = draw(samples, n, n), draw(samples, m, n)
    P, h = M @ M.mT / n + 0.1 * torch.eye(n), times(G, draw(samples, n)) + draw(samples, m).abs()
    return Batch({"P": P, "q": draw(samples, n), "G": G, "h": h}, ("P", "q", "G", "h"))


def shared(samples, n, seed=0):
    """All samples share P and 0.3n equalities, with x ≥ 0."""
    draw = normal(seed)
    M, A = draw(n, n), draw(3 * n // 10, n)
    P, b = M @ M.T / n + 0.1 * torch.eye(n), draw(samples, n).abs() @ A.T
    return Batch({"P": P, "q": draw(samples, n), "A": A, "b": b, "lb": 0.0}, ("q",))


def sudoku(samples=128, seed=0):
    """OptNet's layer for 4 × 4 boards, untrained: 40 learned equalities on 64 variables."""
    draw = normal(seed)
    A, digits = draw(40, 64).erf().abs(), draw(samples, 16, 4).argmax(-1)
    clues = torch.nn.functional.one_hot(digits, 4) * (draw(samples, 16, 1) > 0)
    q, b = -clues.flatten(1).double(), A.sum(1) / 4
    return Batch({"P": 0.1, "q": q, "A": A, "b": b, "lb": 0.0}, ("q", "A"))


def svm(shots, samples=32, ways=5, seed=0):
    """Crammer and Singer's dual, as in MetaOptNet's head, with its bounds written as rows."""
    draw, count = normal(seed), ways * shots
    labels, eye = torch.arange(count) % ways, torch.eye(ways * count, dtype=torch.float64)
    features = (draw(samples, ways, 64)[:, labels] + 2 * draw(samples, count, 64)) / 4
    P = torch.kron(features @ features.mT, eye[:ways, :ways].contiguous()[None]) + eye
    target = eye[labels, :ways].flatten().expand(samples, -1)
    A = torch.kron(eye[:count, :count].contiguous(), eye.new_ones(1, ways))
    data = {"P": P, "q": -target, "G": eye, "h": 0.1 * target, "A": A, "b": eye.new_zeros(count)}
    return Batch(data, ("P",))


def control(samples=64, states=12, inputs=4, steps=10, seed=0):
    """Linear control with bounded inputs. x is (u₀, s₁, u₁, s₂, …), and the dynamics differ."""
    draw, width = normal(seed), states + inputs
    F = torch.eye(states) + 0.2 * draw(samples, states, states) / states**0.5
    B, eye = 0.5 * draw(samples, states, inputs), torch.eye(states).expand_as(F)
    A = F.new_zeros(samples, steps * states, steps * width)
    for t in range(steps):
        block = torch.cat([F, B, -eye], -1)[..., 0 if t else states :]
        stop = (t + 1) * width
        A[:, t * states : (t + 1) * states, stop - block.shape[-1] : stop] = block
    b = torch.nn.functional.pad(-times(F, draw(samples, states)), (0, (steps - 1) * states))
    is_input = torch.arange(steps * width) % width < inputs
    P, ub = torch.where(is_input, 0.1, 1.0).double().diag(), torch.where(is_input, 0.5, torch.inf)
    q = 0.1 * draw(samples, steps * width)
    data = {"P": P, "q": q, "A": A, "b": b, "lb": -ub.double(), "ub": ub.double()}
    return Batch(data, ("q", "A"))


def grid_flows(k):
    """The edges of a k × k grid, to the right and down, and A and b for a unit flow across it."""
    edges = [(v, v + 1) for v in range(k * k) if (v + 1) % k] + [
        (v, v + k) for v in range(k * k - k)
    ]
    A, b = torch.zeros(k * k, len(edges)), torch.zeros(k * k)
    for column, (tail, head) in enumerate(edges):
        A[tail, column], A[head, column] = 1, -1
    b[0], b[-1] = 1, -1
    return edges, A, b
