"""Learning total variation with Lightning.

`tv.total_variation` is a layer like any other. First one penalty is learned through it, and then a
small network that gives each pixel of a noisy photograph its own weight. Both are tried on
photographs that they have not seen, beside the best single penalty for those very photographs.
"""

from pathlib import Path

import lightning as L
import matplotlib.pyplot as plt
import torch
from skimage import color, data, transform
from torch import nn
from torch.utils.data import DataLoader

import torchvi as tv

NOISE = 0.1


class Denoiser(L.LightningModule):
    def __init__(self, penalty, network=None):
        super().__init__()
        self.log_penalty, self.network = nn.Parameter(torch.tensor(penalty).log()), network

    def weights(self, noisy):
        return None if self.network is None else self.network(noisy[:, None] - 0.5)[:, 0].exp()

    def forward(self, noisy):
        penalty = self.log_penalty.exp()
        return tv.total_variation(None, noisy, penalty=penalty, weights=self.weights(noisy)).x

    def training_step(self, clean):
        return nn.functional.mse_loss(self(clean + NOISE * torch.randn_like(clean)), clean).log()

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters())
        rate = 0.2 if self.network is None else 0.01
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, self.trainer.max_steps)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def photographs(*names):
    images = (getattr(data, name)() for name in names)
    grey = (color.rgb2gray(image) if image.ndim == 3 else image for image in images)
    return torch.stack([torch.tensor(transform.resize(g, (256, 256))).float() for g in grey])


def fit(model, images, steps):
    patches = images.unfold(1, 48, 16).unfold(2, 48, 16).flatten(0, 2)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    trainer = L.Trainer(max_steps=steps, enable_progress_bar=False, **quiet)
    trainer.fit(model, DataLoader(patches, 6, shuffle=True))
    return model.requires_grad_(False)


def psnr(images, clean):
    return -10 * (images - clean).square().mean((-2, -1)).log10().mean(-1)


def main():
    L.seed_everything(0)
    seen = photographs("astronaut", "coffee", "rocket", "brick", "clock", "text", "gravel")
    single = fit(Denoiser(0.02), seen, steps=40)
    penalty = single.log_penalty.exp().item()
    layers = [nn.Conv2d(1, 12, 5, padding=2), nn.ReLU(), nn.Conv2d(12, 12, 3, padding=1)]
    network = nn.Sequential(*layers, nn.ReLU(), nn.Conv2d(12, 1, 3, padding=1))
    mapped = fit(Denoiser(penalty, network), seen, steps=300)

    clean = photographs("camera", "coins", "chelsea")
    noisy = clean + NOISE * torch.randn_like(clean)
    sweep = tv.total_variation(None, noisy, penalty=torch.linspace(0.05, 0.12, 8)[:, None]).x
    results = {
        "Noisy": noisy,
        f"Learned penalty {penalty:.3f}": single(noisy),
        "Best single penalty": sweep[psnr(sweep, clean).argmax()],
        "Learned weights": mapped(noisy),
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.1), layout="constrained")
    for name, images in results.items():
        print(f"{name}: {psnr(images, clean):.2f} dB")
    for axis, name in zip(axes, ("Noisy", "Best single penalty", "Learned weights"), strict=False):
        axis.imshow(results[name][0], cmap="gray", vmin=0, vmax=1)
        axis.set(title=f"{name}, {psnr(results[name][:1], clean[:1]):.1f} dB", xticks=[], yticks=[])
    strength = mapped.log_penalty.exp() * mapped.weights(noisy)[0]
    figure.colorbar(axes[3].imshow(strength, norm="log", vmin=0.03, vmax=0.2), shrink=0.8)
    axes[3].set(title="Penalty × weights", xticks=[], yticks=[])
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/total_variation.png", dpi=100)


if __name__ == "__main__":
    main()
