import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchvi as tv
from torchvi import problems, sets, solvers
from torchvi.training import (
    Allocations,
    Family,
    LassoPenalty,
    LearnedSolver,
    SparseRecovery,
    SparseSignals,
)


def trainer(updates, **settings):
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings = dict.fromkeys(off, False) | {"num_sanity_val_steps": 0} | settings
    return Trainer(accelerator="cpu", max_steps=updates, **settings)


def scores(model, data):
    return trainer(0).test(model, data, verbose=False)[0]


class Targets(Family):
    """The projection of a random point onto a box, as a VI whose f comes from autograd."""

    def draw(self, count, generator):
        target = 2 * torch.randn(count, 4, generator=generator)
        f = tv.operators.Gradient(lambda x: (x - target).square().sum(-1) / 2)
        block = problems.Block(torch.ones(1, 4), f, sets.Box(-1.0, 1.0))
        return problems.StructuredVI([block], torch.ones(count, 1))


def test_nmse_is_that_of_all_the_test_signals_together(folder):
    x = torch.randn(15_000, 6) * torch.rand(15_000, 1) ** 4
    torch.save(x, "many.pt")
    data = SparseSignals("many.pt")
    model = SparseRecovery(data.A, steps=2)
    batches = list(data.test_dataloader())
    assert len(batches) == 2
    x = torch.cat([batch.x for batch in batches])
    error = torch.cat([model(model.measure(batch)) for batch in batches]).detach() - x
    expected = 20 * (error.norm() / x.norm()).log10().item()
    assert scores(model, data)["test_nmse"] == pytest.approx(expected, abs=1e-3)


def test_training_lowers_the_error_and_leaves_the_global_generator_alone():
    data = SparseSignals(columns=60, batch_size=32)
    model, state = SparseRecovery(data.A, steps=4, method="ista"), torch.get_rng_state()
    before = scores(model, data)["test_nmse"]
    trainer(40).fit(model, data)
    assert scores(model, data)["test_nmse"] < before - 1
    assert torch.equal(torch.get_rng_state(), state)


def test_a_learned_matrix_takes_the_measurements_and_is_the_one_saved(folder):
    data = SparseSignals(columns=20, snr=None)
    model, fit = SparseRecovery(data.A, steps=2, learn_matrix=True), trainer(2)
    fit.fit(model, data)
    fit.save_checkpoint("model.ckpt")
    batch = next(iter(data.val_dataloader()))
    assert not torch.allclose(model.A, data.A)
    torch.testing.assert_close(model.measure(batch), batch.x @ model.A.T)
    assert torch.equal(torch.load("model.ckpt")["hyper_parameters"]["A"], model.A)


def test_data_for_another_matrix_is_refused():
    with pytest.raises(ValueError, match=r"shape \(10, 20\), but the model's has shape \(5, 20\)"):
        scores(SparseRecovery(torch.randn(5, 20)), SparseSignals(columns=20))


@pytest.mark.parametrize("kind", [SparseRecovery, LassoPenalty])
def test_a_plain_pair_is_signals_and_their_measurements(kind):
    A, x = torch.randn(10, 20), torch.randn(16, 20) * (torch.rand(16, 20) < 0.2)
    y = x @ A.T + 0.1 * torch.randn(16, 10)
    model, loader = kind(A), DataLoader(TensorDataset(x.double(), y.double()), 8)
    trainer(2).fit(model, loader)
    estimate = model(y).detach()
    expected = 20 * ((estimate - x).norm() / x.norm()).log10().item()
    assert scores(model, loader)["test_nmse"] == pytest.approx(expected, abs=1e-2)
    for data in (y, TensorDataset(y), TensorDataset(x, y)):
        torch.testing.assert_close(trainer(0).predict(model, DataLoader(data, 16))[0], estimate)


def test_a_batch_that_is_no_such_pair_is_refused():
    A, x, y = torch.randn(3, 5), torch.randn(2, 5), torch.randn(2, 3)
    for batch in (x, [x], [y, x], [x, y[:1]], [x, y, y], {"x": x, "y": y}):
        with pytest.raises(ValueError, match=r"x of shape \(batch, 5\), then"):
            SparseRecovery(A).measure(batch)
    with pytest.raises(ValueError, match="learn_matrix changes A"):
        trainer(1).fit(SparseRecovery(A, learn_matrix=True), DataLoader(TensorDataset(x, y)))


def test_a_penalty_that_makes_every_x_zero_is_refused_with_one_that_does_not():
    A, x = torch.randn(10, 20), 1e-4 * torch.randn(8, 20)
    loader = DataLoader(TensorDataset(x, x @ A.T), 8)
    with pytest.raises(ValueError, match="every x is zero") as caught:
        trainer(1).fit(LassoPenalty(A), loader)
    model = LassoPenalty(A, penalty=float(str(caught.value).split()[-1].rstrip(".")))
    assert model(x @ A.T).any()


def test_a_loss_that_is_not_finite_stops_training_before_the_update():
    class Spoiled(SparseSignals):
        def draw(self, count, generator):
            batch = super().draw(count, generator)
            return batch._replace(x=batch.x * torch.nan)

    data = Spoiled(columns=20)
    model = SparseRecovery(data.A, steps=2)
    with pytest.raises(ValueError, match="loss of update 1 is not finite"):
        trainer(2).fit(model, data)
    assert all(p.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize(("loss", "metric"), [("residual", "residual"), ("solution", "nmse")])
def test_a_solver_learns_from_either_loss(loss, metric):
    data = Allocations(blocks=2, spread=10, batch_size=32)
    model = LearnedSolver("ProjSM", steps=6, loss=loss, learning_rate=0.1)
    before = scores(model, data)[f"test_{metric}"]
    trainer(20).fit(model, data)
    assert scores(model, data)[f"test_{metric}"] < before - 0.1 * abs(before)


def test_any_solver_trains_on_a_users_family_and_is_asked_for_on_loading(folder):
    model, fit = LearnedSolver(solvers.ProjSM(correction=2), 3, ("beta", "gamma")), trainer(2)
    fit.fit(model, Targets(batch_size=4))
    fit.save_checkpoint("model.ckpt")
    assert all(offsets.any() for offsets in model.layer.offsets.values())
    with pytest.raises(ValueError, match=r"load_from_checkpoint\(path, solver="):
        LearnedSolver.load_from_checkpoint("model.ckpt")
    again = LearnedSolver.load_from_checkpoint("model.ckpt", solver=solvers.ProjSM(correction=2))
    assert scores(again, Targets()) == scores(model, Targets())


def test_the_solution_loss_needs_solutions():
    with pytest.raises(ValueError, match="has no solutions"):
        trainer(1).fit(LearnedSolver("ProjSM", 2, loss="solution"), Targets(batch_size=2))


def test_the_learned_penalty_is_as_good_as_the_best_on_a_grid():
    data = SparseSignals(rows=60, columns=80, snr=15, batch_size=32)
    model = LassoPenalty(data.A, penalty=0.6, learning_rate=0.2)
    trainer(60).fit(model, data)
    batch = data.draw(200, torch.Generator().manual_seed(1))
    penalties = torch.cat([model.penalty.detach()[None], torch.logspace(-2, 0, 9)])
    x = tv.lasso(data.A, model.measure(batch), penalty=penalties[:, None]).x
    errors = (x - batch.x).square().sum((1, 2))
    assert errors[0] < 1.1 * errors[1:].min()


def test_only_the_training_steps_run_without_the_guard():
    data, guards = SparseSignals(rows=6, columns=10, batch_size=4), []
    model = SparseRecovery(data.A, steps=2, method="lista")
    model.layer.register_forward_pre_hook(
        lambda _, __, keywords: guards.append(keywords["guard"]), with_kwargs=True
    )
    brief = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_steps=2, num_sanity_val_steps=1, accelerator="cpu", **brief).fit(model, data)
    model(data.A[:, 0])
    assert guards == [True, False, False, True]
