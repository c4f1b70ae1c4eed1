"""Learning shortest paths.

The cost of each road in a 5 × 5 grid depends on five features, such as the weather, in a way that
a linear model cannot fit. Least squares spends that model on the largest costs. Training through
the linear program spends it on the choice of route, and so has less regret: the true cost of its
routes over that of the best ones. The exact program has no gradient in its costs, so training
smooths it, by a quadratic term or by entropy. Routes are always chosen by the exact one.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchvi as tv

SIDE, FEATURES, UPDATES, BATCH, TEST_EVERY = 5, 5, 120, 32, 15


def grid():
    """The incidence matrix of the roads east and south, and a trip from corner to corner."""
    nodes = torch.arange(SIDE**2).view(SIDE, SIDE)
    tails = torch.cat([nodes[:, :-1].flatten(), nodes[:-1].flatten()])
    heads = torch.cat([nodes[:, 1:].flatten(), nodes[1:].flatten()])
    at = torch.eye(SIDE**2)
    return at[:, tails] - at[:, heads], at[0] - at[-1]


INCIDENCE, TRIP = grid()
ROADS = INCIDENCE.shape[1]


def route(costs, P=None, entropy=None):
    """The flow on each road. With neither P nor entropy it is a shortest path."""
    return tv.qp(P, costs, A=INCIDENCE, b=TRIP, lb=0.0, entropy=entropy).x


LOSSES = {
    "least squares on the costs": lambda guess, costs: (guess - costs).square(),
    "through the program, with P = 1": lambda guess, costs: costs * route(guess, P=1.0),
    "through the program, with entropy 0.5": lambda guess, costs: costs * route(guess, entropy=0.5),
}


def draw(count, mixing):
    features = torch.randn(count, FEATURES)
    costs = (1 + features @ mixing / (3 * FEATURES**0.5)) ** 6 + 0.1
    return features, costs * (0.75 + 0.5 * torch.rand(count, ROADS))


def train(loss, training, test):
    """The regret on the test set, as training goes on."""
    torch.manual_seed(1)
    model, regrets = torch.nn.Linear(FEATURES, ROADS), []
    optimiser = torch.optim.Adam(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
    least = (test[1] * route(test[1])).sum()
    for update in range(UPDATES + 1):
        if update % TEST_EVERY == 0:
            with torch.no_grad():
                regrets.append(float((test[1] * route(model(test[0]))).sum() / least - 1))
        chosen = torch.randint(len(training[0]), (BATCH,))
        features, costs = (tensor[chosen] for tensor in training)
        optimiser.zero_grad()
        loss(model(features), costs).mean().backward()
        optimiser.step()
        schedule.step()
    return regrets


def main():
    torch.manual_seed(0)
    mixing = torch.randint(2, (FEATURES, ROADS)).float()
    training, test = draw(1000, mixing), draw(250, mixing)

    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for name, loss in LOSSES.items():
        regrets = train(loss, training, test)
        print(f"{regrets[-1]:.1%} regret: {name}")
        axes.plot(range(0, UPDATES + 1, TEST_EVERY), regrets, "o-", label=name)
    axes.set(xlabel="update", ylabel="regret on unseen days", ylim=(0, 0.2))
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set_yticks([0, 0.05, 0.1, 0.15, 0.2])
    axes.legend()
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/shortest_paths.png", dpi=110)


if __name__ == "__main__":
    main()
