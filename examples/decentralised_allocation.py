"""Agents on different processes share scarce resources, and tell each other only what they use.

    torchrun --nproc-per-node 2 -m examples.decentralised_allocation

Agent i chooses activity levels 0 ≤ xᵢ ≤ 5 to maximise Σ wᵢ log(1 + xᵢ), and uses Aᵢxᵢ of the
resources. Its weights wᵢ and its matrix Aᵢ never leave its process. Run without torchrun, the
script holds all the agents itself.
"""

import os
from datetime import timedelta

import torch
import torch.distributed as dist

from torchvi import problems, sets, solvers

AGENTS, ACTIVITIES = 6, 8
SUPPLY = torch.tensor([20.0, 25.0, 15.0], dtype=torch.float64)


def agent(number):
    generator = torch.Generator().manual_seed(number)
    use = torch.rand(len(SUPPLY), ACTIVITIES, generator=generator, dtype=torch.float64)
    weights = 1 + torch.rand(ACTIVITIES, generator=generator, dtype=torch.float64)
    # ProjSM evaluates f outside the box too, so below zero the marginal utility is held constant.
    return problems.Block(use, f=lambda x: -weights / (1 + x.relu()), domain=sets.Box(0, 5))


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

    for number, block, x in zip(mine, blocks, solution.blocks, strict=False):
        print(f"rank {rank}: agent {number} uses {block.A(x).numpy().round(2)}\n", end="")
    if rank == 0:
        print(f"prices {-solution.multiplier.numpy().round(4)} after {solution.steps} steps")
    if spread:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
