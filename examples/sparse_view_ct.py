"""Sparse-view CT.

A 128 × 128 slice is recovered from 30 noisy views, a seventh of what back-projection needs. The
views are simulated on a grid twice as fine, so that no method has the exact model of its data.

The layer trains for a few seconds on drawn shapes. `torchvi fit --config configs/ct.yaml` trains
a better one.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from lightning.pytorch import Trainer
from matplotlib import cbook

import torchvi as tv
from torchvi import operators, problems, sets, solvers
from torchvi.training import ImageRecovery, Images

SIDE, VIEWS, NOISE, UPDATES = 128, 30, 0.1, 60


def scan():
    """The true image, the scanner and its sinogram. The image is Matplotlib's sample of a head."""
    with cbook.get_sample_data("s1045.ima.gz") as file:
        fine = torch.from_numpy(np.frombuffer(file.read(), ">u2").astype(np.float32))
    fine = fine / fine.max()
    R = operators.Radon((SIDE, SIDE), torch.arange(VIEWS) * math.pi / VIEWS)
    narrow = operators.Radon((2 * SIDE, 2 * SIDE), R.angles, 2 * R.detectors)(fine)
    y = narrow.view(-1, 2).mean(-1) / 2  # Lengths on the fine grid count double.
    return fine.view(SIDE, 2, SIDE, 2).mean((1, 3)), R, y + NOISE * torch.randn_like(y)


def trained_layer():
    model = ImageRecovery(steps=8, learning_rate=0.03)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=UPDATES, limit_val_batches=0, enable_model_summary=False, **quiet)
    trainer.fit(model, Images("ct", size=48, views=(10, 20), noise=(0.03, 0.2), batch_size=2))
    return model.layer.cpu()


def main():
    torch.manual_seed(0)
    (truth, R, y), layer = scan(), trained_layer()
    # CQ looks for any image that is not negative and fits the data to within their noise.
    fits = problems.SplitFeasibility(R, sets.Box(0, math.inf), sets.Ball(NOISE * len(y) ** 0.5, y))
    with torch.no_grad():
        images = {
            "Filtered back-projection": R.filtered_backprojection(y),
            "CQ, 500 steps": tv.Unrolled(solvers.CQ(), 500)(fits).x.view(SIDE, SIDE),
            "Total variation": tv.total_variation(R, y, penalty=0.2, lb=0.0).x,
            "Trained layer": layer(y, R),
        }

    figure, axes = plt.subplots(1, 5, figsize=(13, 2.9), layout="constrained")
    for axis, (title, image) in zip(axes, {"True slice": truth, **images}.items(), strict=True):
        if image is not truth:
            title += f", {-10 * (image - truth).square().mean().log10():.1f} dB"
            print(title)
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/sparse_view_ct.png", dpi=110)


if __name__ == "__main__":
    main()
