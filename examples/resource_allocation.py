"""Sharing a network's bandwidth.

Flow 1 crosses all three links, and each other flow crosses one. Each of four users holds one
utility and one constraint. Autograd finds the gradients, and ProjSM makes the users agree. The
batch is a range of capacities for the middle link, and a backward pass through the solve tells
what more capacity would be worth.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchvi import problems, sets, solvers

# A row for each link, with a 1 for each flow that crosses it.
ROUTES = torch.tensor([[1.0, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
WEIGHTS = (2.0, 1.0, 1.0, 1.0)


def utility(flow):
    """w log(1 + x), continued below zero as a line, since ProjSM looks outside the sets."""

    def value(x):
        rate = x[..., flow]
        return WEIGHTS[flow] * (rate.clamp(min=0).log1p() + rate - rate.clamp(min=0))

    return value


def main():
    middle = torch.linspace(0.25, 12, 48, requires_grad=True)
    links = [
        sets.HalfSpace(row, capacity)
        for row, capacity in zip(ROUTES, (6.0, middle, 8.0), strict=True)
    ]
    problem = problems.ResourceAllocation(
        [utility(flow) for flow in range(4)], [sets.NonNegative(), *links]
    )
    solution = solvers.ProjSM(rtol=1e-4)(problem)
    welfare = sum(utility(flow)(solution.x) for flow in range(4))
    (worth,) = torch.autograd.grad(welfare.sum(), middle)
    middle, rates = middle.detach(), solution.x.detach()
    print(f"{solution.converged.sum()} networks solved in at most {solution.steps.max()} steps")
    print(f"rates at a middle capacity of {middle[23]:g}: {rates[23].numpy().round(2)}")

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(
        middle,
        rates,
        label=["flow 1, all links", "flow 2, first", "flow 3, middle", "flow 4, last"],
    )
    left.set(xlabel="capacity of the middle link", ylabel="rate")
    left.legend()
    right.plot(middle, worth)
    right.set(xlabel="capacity of the middle link", ylabel="d total utility / d capacity")
    picture = Path("outputs/resource_allocation.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
