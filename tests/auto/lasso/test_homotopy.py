"""What the tensor homotopy costs: its operations, its memory and its use of float64."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchvi as tv
from benchmarks import lasso_data


class Watch(TorchDispatchMode):
    """Records each operation that is not a view, and the shapes of its float64 results."""

    def __init__(self):
        super().__init__()
        self.names, self.wide = [], set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.names.append(func.__name__)
            tensors = filter(torch.is_tensor, tree_leaves(result))
            self.wide |= {t.shape for t in tensors if t.dtype == torch.float64}
        return result


def answer_and_gradients(A, y, **arguments):
    A, y = A.clone().requires_grad_(), y.clone().requires_grad_()
    solution = tv.lasso(A, y, **arguments)
    return solution, [solution.x, *torch.autograd.grad(solution.x.sum(), (A, y))]


@pytest.mark.parametrize("level", [{"penalty": 0.05}, {"radius": 3.0}, {"noise": 0.3}])
def test_the_work_follows_the_support_and_needs_neither_qr_nor_float64_over_the_columns(level):
    A, y = map(torch.from_numpy, lasso_data.noisy_signals(16, 30, 200))
    with Watch() as watch:
        solution, found = answer_and_gradients(A, y, **level, compiled=False)
    assert_close(found, answer_and_gradients(A, y, **level)[1], rtol=1e-3, atol=1e-3)
    steps = int(solution.steps.max())
    assert steps <= 2 * solution.x.count_nonzero(-1).max()
    assert len(watch.names) < 85 * steps + 1500
    assert not any("_qr" in name or "geqrf" in name for name in watch.names)
    assert not any(shape[-1:] in ((200,), (201,)) for shape in watch.wide)


def test_pieces_of_a_batch_bound_the_memory_and_change_nothing(monkeypatch):
    A, y, rows = torch.randn(12, 6, 9).double(), *torch.rand(2, 12, 6).double()
    arguments = {"radius": 0.5, "l2": 0.1, "row_weights": rows, "compiled": False}
    _, expected = answer_and_gradients(A, y, **arguments)
    monkeypatch.setattr("torchvi.solvers.lasso.inputs._PIECE_ENTRIES", 600)
    with Watch() as watch:
        _, found = answer_and_gradients(A, y, **arguments)
    assert_close(found, expected)
    assert max(shape.numel() for shape in watch.wide) <= 12 * 6 * 10  # A, with one more column.
