"""Data that is drawn afresh for every update."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from torchvi._core.tensors import require_count

EPOCH = 100
"""Batches between one validation and checkpoint and the next."""

_HELD_OUT = 1000
# Each use of randomness has a stream of its own.
_STREAMS = ("fixed", "train", "validate", "test")


class Batches:
    """A loader whose batch k is `make(k)`."""

    def __init__(self, make: Callable[[int], Any], length: int) -> None:
        self.make, self.length = make, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        return map(self.make, range(self.length))


class Family(LightningDataModule):
    """A distribution of training data. A subclass implements `draw`.

    Training never sees a batch twice. Batch k is a function of the seed and k alone, and processes
    take the batches in turn, so each has different data and a resumed run carries on exactly.
    Validation and test each have 1,000 fixed samples, the same on every process.

    Args:
        batch_size: the samples in each update, on each process.
        seed: fixes all that is drawn.

    Examples:
        >>> class Points(Family):
        ...     def draw(self, count, generator):
        ...         return torch.rand(count, 3, generator=generator)
        >>> next(iter(Points(batch_size=8).train_dataloader())).shape
        torch.Size([8, 3])
    """

    def __init__(self, batch_size: int = 128, seed: int = 0) -> None:
        super().__init__()
        require_count(batch_size, "batch_size")
        require_count(seed, "seed", least=0)
        self.batch_size, self.seed, self._drawn = batch_size, seed, 0

    def draw(self, count: int, generator: torch.Generator) -> Any:
        """Draw one batch.

        Args:
            count: the number of samples.
            generator: the source of all its randomness.

        Returns:
            What the model takes. For `LearnedSolver`, a problem, or a problem and its solutions.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement draw(count, generator).")

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._drawn = 0

    def train_dataloader(self) -> Batches:
        return _Resumable(self._next_batch, EPOCH)

    def val_dataloader(self) -> Batches:
        return self._held_out("validate")

    def test_dataloader(self) -> Batches:
        return self._held_out("test")

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]

    def _next_batch(self, _: int) -> Any:
        rank, processes = self._place()
        self._drawn += processes
        return self.draw(self.batch_size, self._generator("train", self._drawn - processes + rank))

    def _held_out(self, stage: str) -> Batches:
        return Batches(lambda _: self.draw(_HELD_OUT, self._generator(stage)), 1)

    def _generator(self, stream: str, index: int = 0) -> torch.Generator:
        mixed = np.random.SeedSequence(self.seed, spawn_key=(_STREAMS.index(stream), index))
        return torch.Generator().manual_seed(int(mixed.generate_state(1)[0]))

    def _place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)


class _Resumable(Batches):
    """Tells Lightning that a run may resume within an epoch.

    The position is kept by the family, whose state Lightning restores in every case.
    """

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass
