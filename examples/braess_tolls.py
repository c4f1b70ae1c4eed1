"""Tolls that remove Braess's paradox.

A shortcut draws selfish drivers, and raises their total travel time from 498 to 552. Gradient
descent through the equilibrium finds tolls that make the shortcut not worth taking.

    python -m examples.braess_tolls
    python -m examples.braess_tolls --tntp X_net.tntp X_trips.tntp
"""

import argparse
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure

from torchvi import traffic


def braess():
    """Six trips from node 0 to node 1, by node 2 or node 3. The shortcut 2 → 3 is link 3."""
    return traffic.Network(
        tail=[0, 0, 2, 2, 3],
        head=[2, 3, 1, 3, 1],
        demand=[[0, 6], [0, 0]],
        free_flow_time=[10, 1, 1, 1, 10],  # The costs are 10v, 50 + v, 50 + v, 10 + v and 10v.
        fixed_cost=[-10, 49, 49, 9, -10],
        b=1,
        power=1,
    )


class TollDesign(lightning.LightningModule):
    """Minimises total travel time over tolls of at least 0. A batch is a table of trips."""

    def __init__(self, network):
        super().__init__()
        self.network, self.last = network, traffic.equilibrium(network)
        self.tolls = torch.nn.Parameter(torch.zeros(network.links, dtype=torch.float64))
        self.times = []

    def training_step(self, demand):
        self.last = traffic.equilibrium(
            self.network, demand=demand, tolls=self.tolls, init=self.last
        )
        time = self.last.link_flow @ self.last.link_cost
        self.times.append(time.item())
        return time

    def on_train_batch_end(self, *_):
        with torch.no_grad():
            self.tolls.clamp_(min=0)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam([self.tolls], lr=0.02 * self.last.link_cost.mean().item())
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.96)]


def learn_tolls(network, steps=40):
    design = TollDesign(network)
    trainer = lightning.Trainer(
        max_epochs=steps,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(design, torch.utils.data.DataLoader([network.demand], batch_size=None))
    return design


def main(argv=()):
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("--tntp", nargs=2, metavar=("NET", "TRIPS"), help="files to read")
    files = flags.parse_args(argv).tntp
    design = learn_tolls(traffic.read_tntp(*files) if files else braess())
    print(f"total travel time {design.times[0]:,.2f} → {design.times[-1]:,.2f}")
    print(f"tolls {design.tolls.detach().numpy().round(1)}")

    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.add_subplot(xlabel="gradient step", ylabel="total travel time")
    axes.plot(design.times)
    picture = Path("outputs/braess_tolls.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main(None)
