"""Sharing resources across processes.

Agent i chooses activity levels 0 ≤ xᵢ ≤ 5 to maximise Σ wᵢ log(1 + xᵢ), and uses Aᵢxᵢ of three
scarce resources. Its weights wᵢ and its matrix Aᵢ never leave its process: the agents tell each
other only what they use. Run without torchrun, the script holds all the agents itself.

    torchrun --nproc-per-node 2 -m examples.decentralised_allocation
"""

import os
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure

from torchvi import problems, sets, solvers

AGENTS, ACTIVITIES = 6, 8
SUPPLY = torch.tensor([20.0, 25.0, 15.0], dtype=torch.float64)


def agent(number):
    generator = torch.Generator().manual_seed(number)
    use = torch.rand(len(SUPPLY), ACTIVITIES, generator=generator, dtype=torch.float64)
    weights = 1 + torch.rand(ACTIVITIES, generator=generator, dtype=torch.float64)
    # ProjSM evaluates f outside the box too, so below zero the marginal utility is held constant.
    return problems.Block(use, f=lambda x: -weights / (1 + x.relu()), domain=sets.Box(0, 5))


def draw(used):
    """One bar for each resource, split among the agents."""
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="amount used")
    names = [f"resource {number}" for number in range(len(SUPPLY))]
    for number, (amounts, end) in enumerate(zip(used, used.cumsum(0), strict=True)):
        axes.barh(names, amounts, left=end - amounts, label=f"agent {number}")
    axes.plot(SUPPLY, names, "k|", markersize=45, markeredgewidth=2)
    axes.set(title="The black marks are the supply", xlim=(0, 1.05 * SUPPLY.max()))
    figure.legend(loc="outside right center")
    picture = Path("outputs/decentralised_allocation.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"wrote {picture}")


def main():
    spread = "RANK" in os.environ
    if spread:
        dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if spread else (0, 1)

    mine = range(rank, AGENTS, ranks)
    blocks = [agent(number) for number in mine]
    if rank == 0:  # What is left unused.
        blocks.append(problems.Block(torch.eye(len(SUPPLY)).double(), domain=sets.NonNegative()))
    kind = problems.DistributedVI if spread else problems.StructuredVI
    solution = solvers.ProjSM(rtol=1e-6)(kind(blocks, SUPPLY))

    used = SUPPLY.new_zeros(AGENTS, len(SUPPLY))
    for number, block, x in zip(mine, blocks, solution.blocks, strict=False):
        used[number] = block.A(x)
        print(f"rank {rank}: agent {number} uses {used[number].numpy().round(2)}\n", end="")
    if spread:
        dist.all_reduce(used)
        dist.destroy_process_group()
    if rank == 0:
        print(f"prices {-solution.multiplier.numpy().round(4)} after {solution.steps} steps")
        draw(used)


if __name__ == "__main__":
    main()
