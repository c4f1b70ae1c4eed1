"""The modules under Lightning's tuner, callbacks, schedulers and precisions."""

import warnings

import pytest
import torch
from lightning.pytorch import Callback, callbacks
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from tests.emulated import no_float64
from tests.training.test_models import trainer
from torchvi import problems, sets
from torchvi.training import (
    Allocations,
    Family,
    LassoPenalty,
    LearnedSolver,
    SparseRecovery,
    SparseSignals,
)

pytestmark = pytest.mark.usefixtures("folder")


def task(name="cq"):
    if name == "solver":
        return LearnedSolver("ProjSM", 2), Allocations(blocks=2, batch_size=4)
    data = SparseSignals(columns=16, batch_size=4)
    return LassoPenalty(data.A) if name == "penalty" else SparseRecovery(data.A, 2, name), data


@pytest.fixture
def rates():
    """The rate of each update that any optimiser takes."""
    seen = []
    hook = register_optimizer_step_post_hook(lambda it, *_: seen.append(it.param_groups[0]["lr"]))
    yield seen
    hook.remove()


class SetRate(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2:
            trainer.optimizers[0].param_groups[0]["lr"] = 0.5


def test_by_default_the_rate_falls_at_the_end(rates):
    trainer(10).fit(*task())
    assert rates == pytest.approx([0.03] * 8 + [0.02, 0.01])


def test_a_callbacks_rate_is_used_and_outlasts_a_checkpoint(rates):
    first = trainer(5, callbacks=SetRate())
    first.fit(*task())
    first.save_checkpoint("model.ckpt")
    trainer(7).fit(*task(), ckpt_path="model.ckpt")
    assert rates == [0.03] * 2 + [0.5] * 5


def test_a_schedulers_rates_are_used(rates):
    class Halving(SparseRecovery):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 9, 0.5)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    data = task()[1]
    trainer(10).fit(Halving(data.A, 2), data)
    assert rates == [0.03] * 9 + [0.015]


@pytest.mark.parametrize("as_callback", [False, True])
def test_the_rate_finder_sweeps_its_rates_and_fit_takes_its_choice(as_callback, rates):
    sweep = {"min_lr": 1e-4, "max_lr": 1e-1, "early_stop_threshold": None}
    finder = callbacks.LearningRateFinder(num_training_steps=15, **sweep)
    (model, data), fit = task(), trainer(4, callbacks=[finder] * as_callback, limit_val_batches=0)
    if not as_callback:
        Tuner(fit).lr_find(model, datamodule=data, num_training=15, **sweep)
    fit.fit(model, data)
    assert rates[:15] == sorted(set(rates[:15]))
    assert rates[14] > 100 * rates[0]
    assert model.learning_rate != 0.03
    assert rates[15] == pytest.approx(model.learning_rate)


def test_weight_averaging_anneals_to_its_own_rate(rates):
    averaging = callbacks.StochasticWeightAveraging(0.2, swa_epoch_start=1, annealing_epochs=1)
    trainer(-1, max_epochs=3, limit_train_batches=1, callbacks=averaging).fit(*task())
    assert rates[-1] == pytest.approx(0.2)


def test_the_batch_size_finder_changes_the_batches():
    model, data = task()
    found = Tuner(trainer(2, limit_val_batches=0)).scale_batch_size(
        model, datamodule=data, steps_per_trial=1, max_trials=1, init_val=16
    )
    assert len(next(iter(data.train_dataloader())).x) == found != 4


def learned(model, data, **settings):
    trainer(2, **settings).fit(model, data)
    return torch.cat([p.detach().flatten().float() for p in model.parameters()])


@pytest.mark.parametrize("name", ["adaptive", "penalty", "solver"])
@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed", "scaled"])
def test_mixed_precision_learns_what_float32_does(name, precision):
    # On the CPU, Lightning turns "16-mixed" into "bf16-mixed". The plugin is what a GPU gets.
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    settings = {"plugins": scaled} if precision == "scaled" else {"precision": precision}
    expected = learned(*task(name))
    torch.testing.assert_close(learned(*task(name), **settings), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_half_weights_are_refused_before_the_model_is_rounded(precision):
    model, data = task()
    with pytest.raises(ValueError, match=f"precision is '{precision}'.*bf16-mixed"):
        trainer(1, precision=precision).fit(model, data)
    assert torch.equal(model.A, data.A)


@pytest.mark.parametrize("name", ["adaptive", "fista", "solver"])
def test_training_needs_no_float64(name):
    expected, pair = learned(*task(name)), task(name)
    with no_float64():
        found = learned(*pair)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


class Wishes(Family):
    """Problems whose f closes over a network."""

    def __init__(self):
        super().__init__(batch_size=4)
        self.network = nn.Linear(2, 3)

    def draw(self, count, generator):
        features = torch.randn(count, 2, generator=generator)
        block = problems.Block(torch.ones(1, 3), lambda x: x - self.network(features), sets.Ball(2))
        return problems.StructuredVI([block], torch.ones(count, 1))


def test_a_network_inside_the_problems_gets_a_warning_whose_advice_trains_it():
    data, model = Wishes(), LearnedSolver("ProjSM", 2)
    before = data.network.weight.detach().clone()
    with pytest.warns(UserWarning, match=r"2 parameter\(s\).*model.network = network"):
        trainer(1).fit(model, data)
    assert torch.equal(data.network.weight, before)
    model.network = data.network
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="The (first )?loss")
        trainer(1).fit(model, data)
    assert not torch.equal(data.network.weight, before)


def test_an_attached_network_that_the_loss_does_not_reach_gets_a_warning():
    data, model = Wishes(), LearnedSolver("ProjSM", 2)
    data.network.requires_grad_(False)
    model.network = nn.Linear(2, 3, bias=False)
    with pytest.warns(UserWarning, match="does not depend on network.weight"):
        trainer(1).fit(model, data)
