"""A projection in place of softmax.

This classifier's last layer projects onto the simplex. That gives most classes a probability of
exactly zero, so each prediction is a short list of candidates: one class in the middle of a
cluster, and two or three where clusters meet.
"""

from pathlib import Path

import torch
from matplotlib import pyplot as plt
from torch import nn

from torchvi import sets

CLASSES = 6


def draw(count):
    """Points in overlapping clusters around a circle, and their classes."""
    labels = torch.randint(CLASSES, (count,))
    angles = 2 * torch.pi * labels / CLASSES
    return 2 * torch.stack([angles.cos(), angles.sin()], -1) + 0.55 * torch.randn(count, 2), labels


def train(last_layer, steps=400):
    net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, CLASSES), last_layer)
    # A class that starts with probability 0 would get no gradient, so start with all alike.
    for tensor in net[2].parameters():
        nn.init.zeros_(tensor)
    optimiser = torch.optim.Adam(net.parameters(), lr=0.01)
    for _ in range(steps):
        points, labels = draw(256)
        loss = (net(points) - nn.functional.one_hot(labels, CLASSES)).square().sum(-1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return net.requires_grad_(False)


def plot(net, points, labels, path):
    axis = torch.linspace(-4, 4, 300)
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
    shades = plt.get_cmap("Greys", CLASSES)
    image = axes.pcolormesh(axis, axis, (net(grid) > 0).sum(-1), cmap=shades)
    image.set_clim(0.5, CLASSES + 0.5)
    axes.scatter(*points.T, c=labels, cmap="tab10", vmax=9, s=6)
    axes.set(title="A simplex layer rules classes out", aspect="equal", xlim=(-4, 4), ylim=(-4, 4))
    figure.colorbar(image, label="classes with nonzero probability")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def main():
    torch.manual_seed(0)
    points, labels = draw(5000)
    nets = {"softmax": train(nn.Softmax(-1)), "simplex": train(sets.Simplex())}
    for name, net in nets.items():
        probabilities = net(points)
        listed = probabilities > 0
        print(
            f"{name}: accuracy {(probabilities.argmax(-1) == labels).float().mean():.1%}, "
            f"{listed.sum(-1).float().mean():.2f} candidates a point, "
            f"true class among them {listed.gather(-1, labels[:, None]).float().mean():.1%}"
        )
    plot(nets["simplex"], points[:900], labels[:900], Path("outputs/projection_layer.png"))


if __name__ == "__main__":
    main()
