"""The standard benchmark: ProjSM and CQ as trained layers, beside FISTA."""

from typing import NamedTuple

import torch
from torch import Tensor

from examples.demo.fit import fit
from torchvi.training import SparseRecovery, SparseSignals

STEPS = 16


class Results(NamedTuple):
    untrained: dict[str, Tensor]
    """Each method's test NMSE after each layer, in dB."""
    trained: dict[str, Tensor]
    schedules: dict[str, dict[str, Tensor]]
    """Each trained method's parameters, by layer."""
    signal: Tensor
    recovered: Tensor
    """The trained ProjSM's estimate of `signal`."""


def run(updates: int, signals: int) -> Results:
    data = SparseSignals()
    models = {
        name: SparseRecovery(data.A, STEPS, name.lower()) for name in ("FISTA", "ProjSM", "CQ")
    }
    batch = next(iter(data.test_dataloader()))
    x, y = batch.x[:signals], models["FISTA"].measure(batch)[:signals]

    @torch.no_grad()
    def nmse(model: SparseRecovery) -> Tensor:
        errors = torch.stack([(estimate - x).norm() for estimate in model.layer.iterates(y)])
        return 20 * (errors / x.norm()).log10()

    untrained, trained, schedules = {name: nmse(model) for name, model in models.items()}, {}, {}
    for name in ("ProjSM", "CQ"):
        fit(name, models[name], data, updates)
        trained[name], schedules[name] = nmse(models[name]), models[name].layer.schedule()
    return Results(untrained, trained, schedules, x[0], models["ProjSM"](y[0]).detach())
