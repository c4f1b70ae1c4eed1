import numpy as np
import pytest
import torch

from torchvi import solvers
from torchvi.training import Allocations, SparseRecovery, SparseSignals


def first(loader):
    return next(iter(loader))


def test_the_defaults_are_the_standard_benchmark():
    data = SparseSignals()
    batch = first(data.test_dataloader())
    assert data.A.shape == (250, 500)
    torch.testing.assert_close(data.A.norm(dim=0), torch.ones(500))
    assert batch.x.shape == (1000, 500)
    assert (batch.x != 0).float().mean() == pytest.approx(0.1, rel=0.02)
    assert batch.x[batch.x != 0].std() == pytest.approx(1, rel=0.02)
    clean = batch.x @ data.A.T
    noise = SparseRecovery(data.A).measure(batch) - clean
    assert 20 * (clean.norm(dim=1) / noise.norm(dim=1)).log10().mean() == pytest.approx(40, abs=0.1)


def test_no_snr_means_no_noise():
    assert not first(SparseSignals(columns=20, snr=None).val_dataloader()).noise.any()


def test_batches_are_fresh_reproducible_and_leave_the_global_generator_alone():
    def signals(seed):
        data = SparseSignals(columns=200, batch_size=2, seed=seed)
        loader = data.train_dataloader()
        batches = [*loader, *loader, *data.val_dataloader(), *data.test_dataloader()]
        return torch.cat([batch.x for batch in batches])

    state = torch.get_rng_state()
    assert torch.equal(signals(0), signals(0))
    both = torch.cat([signals(0), signals(1)])
    assert len(both.unique(dim=0)) == len(both)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_users_signals_are_split_in_one_way_whatever_the_seed(folder):
    np.save("x", np.arange(1, 51)[:, None] * np.ones(20))

    def seen(loader):
        return {int(value) for batch in loader for value in batch.x[:, 0]}

    trained = seen(SparseSignals("x.npy").train_dataloader())
    other = SparseSignals("x.npy", seed=1)
    validated, tested = seen(other.val_dataloader()), seen(other.test_dataloader())
    assert (len(trained), len(validated), len(tested)) == (40, 5, 5)
    assert trained | validated | tested == set(range(1, 51))


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({"signals": "x.npy"}, (10, 20)),
        ({"signals": "x.npy", "rows": 3}, (3, 20)),
        ({"A": "A.npy"}, (12, 20)),
        ({"A": "A.npy", "signals": "x.npy"}, (12, 20)),
    ],
)
def test_sizes_follow_the_files(folder, settings, shape):
    data = SparseSignals(**settings)
    x, noise = first(data.train_dataloader())
    assert data.A.shape == (noise.shape[1], x.shape[1]) == shape


def test_an_array_in_place_of_a_path_is_refused():
    with pytest.raises(TypeError, match="must be paths"):
        SparseSignals(A=torch.eye(3))


def test_allocations_come_with_their_solutions(float64):
    problem, x = Allocations(blocks=4, spread=10).draw(3, torch.Generator().manual_seed(0))
    assert len(problem.blocks) == 4
    torch.testing.assert_close(solvers.ProjSM()(problem).x, x, atol=1e-5, rtol=0)
