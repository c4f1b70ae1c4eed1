"""A family of multi-block problems with known solutions."""

import torch
from torch import Tensor

from torchvi._core.tensors import require, require_count
from torchvi.operators import Affine
from torchvi.problems import Block, StructuredVI
from torchvi.sets import NonNegative
from torchvi.training.family import Family

_SIZE, _RESOURCES = 20, 2


class Allocations(Family):
    """min Σ ½xᵢᵀPᵢxᵢ + qᵢᵀxᵢ over xᵢ ≥ 0 with Σ Aᵢxᵢ = b, where q and b vary.

    Each block has 20 variables and two resources of its own, and all blocks share two more. The
    diagonal Pᵢ fall in size from about 1 to 1/spread, so each block wants a different penalty β.

    Args:
        blocks: the number of blocks.
        spread: the ratio of the first block's costs to the last one's.
        batch_size: the problems in each update, on each process.
        seed: fixes the matrices and the problems.

    Examples:
        >>> problem, x = Allocations(blocks=2).draw(5, torch.Generator())
        >>> len(problem.blocks), x.shape
        (2, torch.Size([5, 40]))
    """

    def __init__(
        self, blocks: int = 3, spread: float = 1000.0, batch_size: int = 128, seed: int = 0
    ) -> None:
        super().__init__(batch_size, seed)
        require_count(blocks, "blocks")
        require(1 <= spread < torch.inf, f"spread must be finite and at least 1, but got {spread}.")
        self.save_hyperparameters(logger=False)
        generator = self._generator("fixed")
        uses = torch.cat([torch.eye(blocks), torch.ones(blocks, 1)], 1)
        A = torch.randn(blocks, blocks + 1, _RESOURCES, _SIZE, generator=generator) / _SIZE**0.5
        self._A = (A * uses[..., None, None]).flatten(1, 2)
        costs = spread ** -torch.linspace(0, 1, blocks)
        self._P = costs[:, None] * (1 + torch.rand(blocks, _SIZE, generator=generator)) / 2
        # A resource is worth about what it costs the cheapest block that can use it.
        self._prices = torch.cat([costs, costs[-1:]]).repeat_interleave(_RESOURCES)

    def draw(self, count: int, generator: torch.Generator) -> tuple[StructuredVI, Tensor]:
        """Draw x and λ, and make q and b fit them.

        Args:
            count: the number of problems.
            generator: the source of random numbers.

        Returns:
            The batch of problems, and their solutions `(count, n)`.
        """
        multiplier = self._prices * torch.randn(count, len(self._prices), generator=generator)
        free = 1 + torch.randn(count, *self._P.shape, generator=generator)
        x = free.clamp(min=0)
        blocks = [
            Block(A, Affine(P.diag(), multiplier @ A - P * z), NonNegative())
            for A, P, z in zip(self._A, self._P, free.unbind(1), strict=True)
        ]
        return StructuredVI(blocks, torch.einsum("ilk,cik->cl", self._A, x)), x.flatten(1)
