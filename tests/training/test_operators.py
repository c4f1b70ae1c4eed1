"""SparseRecovery with an operator as A, and with complex data."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.training.test_models import scores, trainer
from torchvi import operators
from torchvi.training import LassoPenalty, SparseRecovery, SparseSignals

pytestmark = pytest.mark.usefixtures("folder")

MATRICES = {
    "operator": lambda: operators.Dense(torch.randn(10, 16)) @ operators.DCT(16).T,
    "sparse": lambda: (torch.randn(10, 16) * (torch.rand(10, 16) < 0.5)).to_sparse_csr(),
    "complex operator": lambda: operators.MRI(torch.rand(4, 4) < 0.7),
    "complex matrix": lambda: torch.randn(10, 16, dtype=torch.complex128),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_it_trains_and_its_checkpoint_gives_the_same_output(kind):
    A, data = MATRICES[kind](), SparseSignals(batch_size=32)
    model, fit = SparseRecovery(A, 2, "fista", learning_rate=0.1), trainer(12)
    data.A = model.A
    before = scores(model, data)["test_nmse"]
    fit.fit(model, data)
    assert scores(model, data)["test_nmse"] < before - 0.5
    fit.save_checkpoint("model.ckpt")
    again = {} if kind == "complex matrix" else {"A": A}
    loaded = SparseRecovery.load_from_checkpoint("model.ckpt", weights_only=True, **again)
    y = model.measure(data.draw(3, torch.Generator()))
    assert y.is_complex() == kind.startswith("complex")
    assert torch.equal(loaded(y), model(y))
    if again:
        with pytest.raises(ValueError, match=r"load_from_checkpoint\(path, A="):
            SparseRecovery.load_from_checkpoint("model.ckpt")


def test_the_error_of_complex_pairs_counts_both_parts():
    A, x = torch.randn(10, 16), torch.randn(6, 16, dtype=torch.complex64)
    model, y = SparseRecovery(A, 2), x @ A.cfloat().T
    found = scores(model, DataLoader(TensorDataset(x, y), batch_size=4))["test_nmse"]
    assert found == pytest.approx(20 * ((model(y) - x).norm() / x.norm()).log10().item(), abs=1e-3)


@pytest.mark.parametrize("learn_matrix", [False, True])
def test_only_learn_matrix_trains_an_operators_parameters_and_never_the_callers(learn_matrix):
    kernel = torch.nn.Parameter(torch.tensor([0.3, 1.0, -0.5]))
    model = SparseRecovery(operators.Convolution(kernel, 16), 2, "cq", learn_matrix)
    start = kernel.detach().clone()
    trainer(1).fit(model, SparseSignals(rows=16, columns=16, batch_size=8))
    assert torch.equal(kernel, start)
    assert torch.equal(model.A.kernel, start) != learn_matrix


def test_the_penalty_model_writes_an_operator_out():
    A = MATRICES["operator"]()
    assert_close(LassoPenalty(A).A, A.to_dense())
