"""A Cournot market under a tax.

Five firms each choose an output given the others', so the equilibrium is a VI and not a minimum.
The cheapest firm is taxed. All the tax rates are one batch, and one backward pass gives the slope
of the price at each of them.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchvi import problems, sets, solvers

COSTS = torch.tensor([10.0, 8.0, 6.0, 4.0, 2.0])
EXPONENTS = torch.tensor([1.2, 1.1, 1.0, 0.9, 0.8])
ELASTICITY = 1.1


def price(outputs):
    return (5000 / outputs.sum(-1, keepdim=True)) ** (1 / ELASTICITY)


def equilibrium(costs):
    """The outputs at which no firm gains by changing its own."""

    def marginal_loss(q):
        revenue = price(q) * (1 - q / (ELASTICITY * q.sum(-1, keepdim=True)))
        return costs + (q / 5) ** (1 / EXPONENTS) - revenue

    market = problems.VI(marginal_loss, sets.NonNegative())
    return solvers.Extragradient()(market, init=torch.ones(5)).x


def main():
    taxes = torch.linspace(0, 16, 33, requires_grad=True)
    outputs = equilibrium(COSTS + taxes.unsqueeze(-1) * torch.eye(5)[-1])
    (pass_through,) = torch.autograd.grad(price(outputs).sum(), taxes)
    taxes, outputs = taxes.detach(), outputs.detach()
    print(f"outputs with no tax {outputs[0].numpy().round(2)}")
    print(f"the first unit of tax raises the price by {pass_through[0]:.3f}")

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(taxes, outputs, label=[f"firm {i}" for i in range(1, 6)])
    left.set(xlabel="tax a unit on firm 5", ylabel="output")
    left.legend()
    right.plot(taxes, pass_through, label="through the solve")
    secants = price(outputs).squeeze(-1).diff() / taxes.diff()
    right.plot((taxes[1:] + taxes[:-1]) / 2, secants, ".", label="finite differences")
    right.set(xlabel="tax a unit on firm 5", ylabel="d price / d tax")
    right.legend()
    picture = Path("outputs/cournot.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
