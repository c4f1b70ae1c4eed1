"""Learning firms' costs from equilibria.

Six firms choose outputs up to a capacity. Their costs are private, but the outputs in 64 markets
were observed. Each rival's output lowers a firm's price by a different amount, so the game is not
a convex program. Gradients pass through its equilibrium all the same.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchvi as tv
from torchvi import operators, problems, sets

FIRMS, MARKETS = 6, 64


def equilibrium(rivalry, demand, unit_cost, congestion, init=None):
    """Outputs at which no firm gains by a change. f is marginal cost less marginal revenue."""
    f = operators.Affine(rivalry + torch.diag(rivalry.diagonal() + congestion), unit_cost - demand)
    return tv.solve(problems.VI(f, sets.Box(0, 3)), init)


def main():
    torch.manual_seed(0)
    rivalry = (0.5 * torch.rand(FIRMS, FIRMS)).fill_diagonal_(1)
    demand = 2 + 12 * torch.rand(MARKETS, FIRMS)
    truth = 1 + 3 * torch.rand(FIRMS), 0.2 + torch.rand(FIRMS)
    observed = equilibrium(rivalry, demand, *truth).x + 0.02 * torch.randn(MARKETS, FIRMS)

    unit_cost, log_congestion = (torch.zeros(FIRMS, requires_grad=True) for _ in range(2))
    optimiser = torch.optim.Adam([unit_cost, log_congestion], lr=0.1, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
    losses, guess = [], None
    for _ in range(150):
        solution = equilibrium(rivalry, demand, unit_cost, log_congestion.exp(), guess)
        loss, guess = (solution.x - observed).square().mean(), solution.x.detach()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())

    learned = unit_cost.detach(), log_congestion.detach().exp()
    error = max((a - b).abs().max() for a, b in zip(learned, truth, strict=True))
    print(f"Largest error in a cost: {error:.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.semilogy(losses)
    left.axhline(0.02**2, color="grey", linestyle=":", label="noise in the observations")
    left.set(xlabel="update", ylabel="mean squared error in outputs")
    right.axline((0, 0), slope=1, color="grey", linestyle=":")
    for true, found, name in zip(truth, learned, ("unit cost", "congestion cost"), strict=True):
        right.plot(true, found, "o", label=name)
    right.set(xlabel="true", ylabel="learned")
    left.legend()
    right.legend()
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/learn_costs.png", dpi=110)


if __name__ == "__main__":
    main()
