"""Learning a game's payoffs from observed play.

Two players meet in 256 rounds of a zero-sum game with five actions each. In each round every action
also has a known cost. Players favour better actions without always choosing the best, which is the
logit quantal response. From 200 choices a round, the payoffs are fitted by maximum likelihood.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.nn.functional import pad

import torchvi as tv
from torchvi import operators, penalties, problems, sets

ACTIONS, ROUNDS, CHOICES, TEMPERATURE, UPDATES = 5, 256, 200, 0.3, 200


def play(payoff, costs, init=None):
    """Both mixed strategies, side by side. The first player pays the second xᵀ · payoff · y."""
    M = torch.cat([pad(payoff, (ACTIONS, 0)), pad(-payoff.T, (0, ACTIONS))])
    strategies, entropy = sets.Simplices([ACTIONS, ACTIONS]), penalties.Entropy(TEMPERATURE)
    return tv.solve(problems.VI(operators.Affine(M, costs), strategies, entropy), init).x


def main():
    torch.manual_seed(0)
    truth, costs = torch.randn(ACTIONS, ACTIONS), torch.randn(ROUNDS, 2 * ACTIONS)
    truth -= truth.mean()  # Play does not show a constant that is added to every payoff.
    strategies = play(truth, costs)
    choices = torch.distributions.Multinomial(CHOICES, strategies.view(ROUNDS, 2, ACTIONS))
    observed = choices.sample().flatten(1) / CHOICES

    def surprise(strategies):
        return -(observed * strategies.log()).sum(-1).mean() / 2

    payoff = torch.zeros(ACTIONS, ACTIONS, requires_grad=True)
    optimiser = torch.optim.Adam([payoff], lr=0.1)
    losses, guess = [], None
    for _ in range(UPDATES):
        predicted = play(payoff - payoff.mean(), costs, guess)
        loss, guess = surprise(predicted), predicted.detach()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    learned = (payoff - payoff.mean()).detach()
    print(f"Largest error in a payoff: {(learned - truth).abs().max():.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(losses)
    left.axhline(surprise(strategies), color="grey", linestyle=":", label="with the true payoffs")
    left.set(xlabel="update", ylabel="negative log-likelihood of a choice")
    left.legend()
    right.axline((0, 0), slope=1, color="grey", linestyle=":")
    right.plot(truth.flatten(), learned.flatten(), "o")
    right.set(xlabel="true payoff", ylabel="learned payoff")
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/learn_payoffs.png", dpi=110)


if __name__ == "__main__":
    main()
