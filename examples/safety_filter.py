"""A controller trained behind a safety filter.

A point robot must reach the origin past three round obstacles. A network proposes a velocity, and a
QP moves it as little as possible to meet a control-barrier condition for each obstacle. Every
sample has its own constraints at every time step. The robot is safe before, during and after
training, and the gradient through the filter teaches the network to steer around the obstacles
early.
"""

from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import nn
from torch.utils.data import DataLoader

import torchvi as tv

CENTRES = torch.tensor([[-1.5, 0.45], [-1.5, -0.45], [-2.6, 1.7]])
RADII = torch.tensor([0.55, 0.55, 0.4])
STEPS, DT, TOP_SPEED = 20, 0.3, 1.0
RATE = 2.0  # With RATE · DT ≤ 1, no step can enter an obstacle.


def clearance(position):
    """The barrier h: the distance to each obstacle, `(*batch, 3)`."""
    return (position.unsqueeze(-2) - CENTRES).norm(dim=-1) - RADII


def safety_filter(position, proposal):
    """The nearest velocity u within the speed limits that has ∇h · u ≥ −RATE · h."""
    normals = nn.functional.normalize(position.unsqueeze(-2) - CENTRES, dim=-1)
    margins = RATE * clearance(position)
    return tv.qp(1.0, -proposal, G=-normals, h=margins, lb=-TOP_SPEED, ub=TOP_SPEED).x


class Controller(lightning.LightningModule):
    """Heads straight for the origin, with a learned correction that starts at zero."""

    def __init__(self):
        super().__init__()
        last = nn.Linear(32, 2, bias=False)
        nn.init.zeros_(last.weight)
        self.correction = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), last)

    def forward(self, position):
        """The path from each start, `(STEPS + 1, *batch, 2)`."""
        path = [position]
        for _ in range(STEPS):
            reach = position.norm(dim=-1, keepdim=True).clamp(min=1)
            proposal = -position / reach + self.correction(position) * (reach - 1).tanh()
            position = position + DT * safety_filter(position, proposal)
            path.append(position)
        return torch.stack(path)

    def training_step(self, starts):
        return self(starts).norm(dim=-1).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


def random_starts(count):
    return torch.tensor([-4.0, -1.5]) + torch.rand(count, 2) * torch.tensor([0.6, 3.0])


@torch.no_grad()
def draw(axes, title, controller, starts):
    paths = controller(starts)
    arrived, least = paths[-1].norm(dim=-1) < 0.3, clearance(paths).min()
    print(f"{title}: {arrived.float().mean():.0%} arrive, and the least clearance is {least:.1e}")
    assert least > -1e-5
    for centre, radius in zip(CENTRES.tolist(), RADII.tolist(), strict=True):
        axes.add_patch(Circle(centre, radius, color="0.8"))
    for path, good in zip(paths.unbind(1)[:40], arrived, strict=False):
        axes.plot(*path.T, color="C0" if good else "C3", linewidth=0.8)
    axes.plot(0, 0, "k*", markersize=12)
    axes.set(title=f"{title}: {arrived.float().mean():.0%} arrive", aspect="equal")


def main():
    torch.manual_seed(0)
    controller, unseen = Controller(), random_starts(500)
    figure = Figure(figsize=(9, 4), layout="constrained")
    before, after = figure.subplots(1, 2, sharex=True, sharey=True)
    draw(before, "Before training", controller, unseen)
    trainer = lightning.Trainer(
        max_epochs=1,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        gradient_clip_val=1.0,
    )
    trainer.fit(controller, DataLoader(random_starts(30 * 128), batch_size=128))
    draw(after, "After training", controller, unseen)
    picture = Path("outputs/safety_filter.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130, bbox_inches="tight")
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
