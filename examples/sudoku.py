"""Learning the rules of 4 × 4 Sudoku.

The model is one QP layer, as in Amos and Kolter's OptNet (2017). A board is 64 numbers x ≥ 0, one
for each cell and digit. The layer minimises 0.05‖x‖² − ⟨clues, x⟩ subject to Ax = b, and the 40
rows of A start at random. They are learned from solved boards, and tested on puzzles whose
solutions were never seen.
"""

from itertools import permutations
from pathlib import Path

import lightning
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchvi as tv


def solved_boards():
    """All 288 of them, `(288, 16)`, with digits from 0 to 3."""
    rows = torch.tensor(list(permutations(range(4))))
    boards = rows[torch.cartesian_prod(*[torch.arange(24)] * 4)]
    boxes = boards.view(-1, 2, 2, 2, 2).transpose(2, 3).reshape(-1, 4, 4)
    valid = [((2**groups).sum(-1) == 15).all(-1) for groups in (boards.mT, boxes)]
    return boards[valid[0] & valid[1]].flatten(1)


def puzzles(boards, every_board, count):
    """Clues and solutions, each `(count, 64)`. Each puzzle has only one solution."""
    solutions = boards[torch.randint(len(boards), (4 * count,))]
    shown = torch.rand(solutions.shape) < 0.4
    fits = ((solutions.unsqueeze(1) == every_board) | ~shown.unsqueeze(1)).all(-1)
    keep = (fits.sum(-1) == 1).nonzero()[:count, 0]
    x = nn.functional.one_hot(solutions[keep], 4).float()
    return (x * shown[keep].unsqueeze(-1)).flatten(1), x.flatten(1)


def digits(x):
    return x.unflatten(-1, (4, 4, 4)).argmax(-1) + 1


class Sudoku(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.A = nn.Parameter(torch.randn(40, 64))
        self.log_point = nn.Parameter(torch.full((64,), -1.0))
        self.solved = []

    def forward(self, clues):
        # With b = Az for some z > 0, the constraints can always be met.
        return tv.qp(0.1, -clues, A=self.A, b=self.A @ self.log_point.exp(), lb=0.0).x

    def training_step(self, batch):
        clues, solutions = batch
        return nn.functional.mse_loss(self(clues), solutions)

    def validation_step(self, batch):
        clues, solutions = batch
        right = (digits(self(clues)) == digits(solutions)).flatten(1).all(-1)
        self.solved.append((self.global_step, right.float().mean().item()))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.1)


def draw(axes, title, answer, clues, solution):
    given = clues.view(4, 4, 4).any(-1)
    wrong = digits(answer) != digits(solution)
    for cell, digit in enumerate(digits(answer).flatten().tolist()):
        i, j = divmod(cell, 4)
        colour = "C3" if wrong[i, j] else "black" if given[i, j] else "C0"
        axes.text(j + 0.5, i + 0.5, digit, color=colour, size=18, ha="center", va="center")
    axes.pcolormesh(given, cmap="Greys", vmin=0, vmax=5, edgecolors="0.7", linewidth=0.5)
    axes.plot([2, 2, None, 0, 4], [0, 4, None, 2, 2], "k")
    axes.set(title=title, xticks=[], yticks=[], xlim=(0, 4), ylim=(4, 0), aspect="equal")
    axes.set_xlabel("clues are shaded, mistakes are red")


def main():
    torch.manual_seed(0)
    boards = solved_boards()[torch.randperm(288)]
    seen, unseen = puzzles(boards[:230], boards, 3200), puzzles(boards[230:], boards, 200)
    clues, solution = (t[0] for t in unseen)
    model, figure = Sudoku(), Figure(figsize=(10, 3.4), layout="constrained")
    before, after, curve = figure.subplots(1, 3, width_ratios=[1, 1, 1.4])
    draw(before, "Before training", model(clues), clues, solution)

    trainer = lightning.Trainer(
        max_epochs=4,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        val_check_interval=25,
    )
    training = DataLoader(TensorDataset(*seen), batch_size=32, shuffle=True)
    trainer.fit(model, training, DataLoader(TensorDataset(*unseen), batch_size=200))
    print(f"{model.solved[-1][1]:.0%} of the unseen puzzles are solved")

    draw(after, "After training", model(clues), clues, solution)
    curve.plot(*zip(*model.solved, strict=True), marker=".")
    curve.set(xlabel="update", ylabel="share of unseen puzzles solved", ylim=(-0.02, 1.02))
    picture = Path("outputs/sudoku.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130, bbox_inches="tight")
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
