"""The standard benchmark: ProjSM and CQ as trained layers, beside FISTA and the LASSO."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

import torchvi as tv
from examples.demo.fit import fit
from torchvi.training import SparseRecovery, SparseSignals

STEPS, PENALTY = 16, 0.005


class Results(NamedTuple):
    untrained: dict[str, Tensor]
    """Each method's test NMSE after each layer, in dB."""
    trained: dict[str, Tensor]
    schedules: dict[str, dict[str, Tensor]]
    """Each trained method's parameters, by layer."""
    signal: Tensor
    recovered: Tensor
    """The trained ProjSM's estimate of `signal`."""
    exact: Tensor
    """The test NMSE of `tv.lasso`."""


def run(updates: int, signals: int, device: str | torch.device = "cpu") -> Results:
    """Train where Lightning does, and recover the test signals on `device`."""
    data = SparseSignals()
    models = {
        name: SparseRecovery(data.A, STEPS, name.lower()) for name in ("FISTA", "ProjSM", "CQ")
    }
    batch = next(iter(data.test_dataloader()))
    x, y = (t[:signals].to(device) for t in (batch.x, models["FISTA"].measure(batch)))

    def nmse(estimates: Iterable[Tensor]) -> Tensor:
        errors = torch.stack([(estimate - x).norm() for estimate in estimates])
        return 20 * (errors / x.norm()).log10().cpu()

    @torch.no_grad()
    def by_layer(model: SparseRecovery) -> Tensor:
        return nmse(copy.deepcopy(model.layer).to(device).iterates(y))

    untrained = {name: by_layer(model) for name, model in models.items()}
    trained, schedules = {}, {}
    for name in ("ProjSM", "CQ"):
        fit(name, models[name], data, updates)
        trained[name], schedules[name] = by_layer(models[name]), models[name].layer.schedule()
    exact = nmse([tv.lasso(data.A.to(device), y, penalty=PENALTY).x])
    recovered = models["ProjSM"](y[0].cpu()).detach()
    return Results(untrained, trained, schedules, x[0].cpu(), recovered, exact[0])
