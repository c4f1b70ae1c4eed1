"""Dictionary learning and inpainting.

A photograph has lost half of its pixels. They are filled in with a dictionary D that is learned
from the rest. Each 8 × 8 patch y is coded by `tv.lasso`, whose `row_weights` w are 1 on the known
pixels and 0 on the others:

    min ½ Σ wᵢ (Dx − y)ᵢ² + penalty · ‖x‖₁

Training hides some known pixels too, and asks Dx to predict them. The gradient of that error
reaches D through the solve. The lost pixels serve only to score the result.
"""

from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib import cbook, image
from matplotlib import pyplot as plt

import torchvi as tv

PATCH, FREQUENCIES, PENALTY = 8, 11, 0.03


def photograph():
    """Matplotlib's portrait of Grace Hopper, in grey, at 256 × 256."""
    pixels = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)).mean(-1)
    return F.avg_pool2d(torch.tensor(pixels[None, :512] / 255, dtype=torch.float32), 2)[0]


def cosines():
    """The overcomplete cosine dictionary, with an atom in each column."""
    angles = torch.outer(torch.arange(PATCH) + 0.5, torch.arange(FREQUENCIES) / FREQUENCIES)
    waves = (torch.pi * angles).cos()
    return F.normalize(torch.kron(waves, waves), dim=0)


def patches(picture, stride):
    return F.unfold(picture[None], PATCH, stride=stride).T


def known_mean(y, known):
    return (known * y).sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp(min=1)


def complete(dictionary, y, known):
    """Whole patches from their known pixels."""
    mean = known_mean(y, known)
    x = tv.lasso(dictionary, y - mean, penalty=PENALTY, row_weights=known).x
    return x @ dictionary.T + mean


def learn(damaged, known, steps=200, batch=256):
    """The cosines plus a learned change, which is blurred so that it cannot fit single pixels."""
    y, known = patches(damaged, stride=1), patches(known, stride=1)
    contrast = (known * (y - known_mean(y, known))).norm(dim=-1)  # Flat patches teach little.
    blur = (-((torch.arange(PATCH)[:, None] - torch.arange(PATCH)) ** 2) / 1.3).exp() / 2
    start, blur = cosines(), torch.kron(blur, blur)
    change = torch.zeros_like(start, requires_grad=True)

    def dictionary():
        return F.normalize(start + blur @ change, dim=0)

    optimiser = torch.optim.Adam([change], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for chosen in torch.multinomial(contrast, steps * batch, replacement=True).split(batch):
        shown = known[chosen] * (torch.rand(batch, PATCH**2) < 0.75)
        error = complete(dictionary(), y[chosen], shown) - y[chosen]
        optimiser.zero_grad()
        (known[chosen] * error).square().mean().backward()
        optimiser.step()
        schedule.step()
    return dictionary().detach()


def inpaint(dictionary, damaged, known, stride=2):
    """Give each lost pixel the mean of its values in the patches that cover it."""
    whole = complete(dictionary, patches(damaged, stride), patches(known, stride))
    total, count = (
        F.fold(values.T, damaged.shape, PATCH, stride=stride)[0]
        for values in (whole, torch.ones_like(whole))
    )
    return torch.where(known > 0, damaged, total / count)


def mosaic(dictionary):
    """The atoms side by side, with a line between them."""
    tiles = (dictionary / dictionary.abs().amax(0)).T.view(FREQUENCIES, FREQUENCIES, PATCH, PATCH)
    return F.pad(tiles / 2 + 0.5, (0, 1, 0, 1), value=1).transpose(1, 2).flatten(2).flatten(0, 1)


def main():
    torch.manual_seed(0)
    truth = photograph()
    known = (torch.rand_like(truth) < 0.5).float()
    damaged = known * truth
    dictionaries = {"Cosines": cosines(), "Learned": learn(damaged, known)}

    pictures = {"Half of the pixels": damaged}
    for name, dictionary in dictionaries.items():
        picture = inpaint(dictionary, damaged, known)
        title = f"{name}, {-10 * (picture - truth).square().mean().log10():.1f} dB"
        pictures[title] = picture
        print(title)
    pictures["The learned atoms"] = mosaic(dictionaries["Learned"])

    figure, axes = plt.subplots(1, 4, figsize=(12, 3.35), layout="constrained")
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.set_axis_off()
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/dictionary_learning.png", dpi=100)
    print("Saved outputs/dictionary_learning.png")


if __name__ == "__main__":
    main()
