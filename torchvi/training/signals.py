"""Signals to recover: synthetic, or the user's own."""

import math
import os
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import require, require_count
from torchvi.io import read_array
from torchvi.operators.convert import as_operator
from torchvi.training.family import Batches, Family

_COLUMNS = 500
_ONE_HELD_OUT_IN = 10
_EVALUATED_AT_ONCE = 1000


class Sample(NamedTuple):
    """Signals, and what is needed to measure them with whatever A the model has by then."""

    x: Tensor
    noise: Tensor
    """In units of each sample's std(Ax)."""


class SparseSignals(Family):
    """Signals x, to be measured as y = Ax + noise. Each file has one sample a row.

    Args:
        signals: a file of signals. A tenth is kept for validation and a tenth for testing. By
            default each entry is N(0, 1) with probability `density`, and else 0.
        A: a file with the matrix. By default it is Gaussian, with unit columns.
        rows: the length of y. By default it is that of A, or half the length of x.
        columns: the length of x. By default it is that of A or the signals, or 500.
        density: the fraction of nonzero entries in a synthetic signal.
        snr: in dB. The noise has deviation std(Ax) · 10^(−snr/20). None (null) means no noise.
        measurements: a file of measurements y, for `predict`.
        batch_size: the signals in each update, on each process.
        seed: fixes the matrix, the signals and the noise.

    Examples:
        >>> SparseSignals(columns=40).A.shape
        torch.Size([20, 40])
    """

    def __init__(
        self,
        signals: str | Path | None = None,
        A: str | Path | None = None,
        rows: int | None = None,
        columns: int | None = None,
        density: float = 0.1,
        snr: float | None = 40.0,
        measurements: str | Path | None = None,
        batch_size: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, seed)
        for name, size in (("rows", rows), ("columns", columns)):
            if size is not None:
                require_count(size, name)
        require(0 < density <= 1, f"density must lie in (0, 1], but got {density}.")
        require(snr is None or snr > -math.inf, f"snr must be a number of dB, but got {snr}.")
        self.save_hyperparameters(ignore="measurements", logger=False)
        # A checkpoint holds these, and may be used from another folder.
        self.hparams.update(signals=_absolute(signals), A=_absolute(A))
        self.measurements = measurements

    @cached_property
    def A(self) -> Tensor:
        """The matrix to build a model from, `(rows, columns)`.

        For a model that has an A already, assign `model.A` here. If that is complex, so are the
        synthetic signals and the noise.
        """
        rows, columns = self.hparams["rows"], self.hparams["columns"]
        if self.hparams["A"] is not None:
            A = _read(self.hparams["A"], "A", columns, key="A")
            require(rows in (None, len(A)), f"rows is {rows}, but A has {len(A)}. Leave rows out.")
            require(A.any(), f"A: {self.hparams['A']} holds only zeros, so it measures nothing.")
            return A
        if columns is None and self.hparams["signals"] is not None:
            columns = _read(self.hparams["signals"], "signals", None, key="x").shape[1]
        columns = columns or _COLUMNS
        A = torch.randn(rows or (columns + 1) // 2, columns, generator=self._generator("fixed"))
        return A / A.norm(dim=0)

    def setup(self, stage: str) -> None:
        """Read and check the files that `stage` needs."""
        super().setup(stage)
        _ = self._measurements if stage == "predict" else self._parts

    def draw(self, count: int, generator: torch.Generator) -> Sample:
        if self._parts is None:
            shape = count, self.A.shape[1]
            support = torch.rand(shape, generator=generator) < self.hparams["density"]
            return self._noisy(self._normal(shape, generator) * support, generator)
        pool = self._parts["train"]
        return self._noisy(pool[torch.randint(len(pool), (count,), generator=generator)], generator)

    def predict_dataloader(self) -> Batches:
        """This process's part of the measurements. The parts are in the order of the ranks."""
        rank, processes = self._place()
        batches = self._measurements.tensor_split(processes)[rank].split(_EVALUATED_AT_ONCE)
        return Batches(batches.__getitem__, len(batches))

    def _held_out(self, stage: str) -> Batches:
        if self._parts is None:
            return super()._held_out(stage)
        batches = self._parts[stage].split(_EVALUATED_AT_ONCE)
        return Batches(lambda k: self._noisy(batches[k], self._generator(stage, k)), len(batches))

    def _noisy(self, x: Tensor, generator: torch.Generator) -> Sample:
        level = 0.0 if self.hparams["snr"] is None else 10 ** (-self.hparams["snr"] / 20)
        return Sample(x, level * self._normal((len(x), self.A.shape[0]), generator))

    def _normal(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        is_complex = as_operator(self.A, allow_complex=True).is_complex
        dtype = torch.get_default_dtype()
        return torch.randn(
            shape, generator=generator, dtype=dtype.to_complex() if is_complex else dtype
        )

    @cached_property
    def _parts(self) -> dict[str, Tensor] | None:
        if (path := self.hparams["signals"]) is None:
            return None
        x = _read(path, "signals", self.A.shape[1], key="x")
        require(
            len(x) >= 3,
            f"signals: {path} holds {len(x)} signal(s) of length {x.shape[1]}, but training, "
            "validation and test need one each. Give at least 3, one a row.",
        )
        require(x.any(), f"signals: {path} holds only zeros, so there is nothing to recover.")
        # The split ignores the seed, so that no other seed can test on what was trained on.
        x = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))]
        held = max(1, len(x) // _ONE_HELD_OUT_IN)
        return {"validate": x[:held], "test": x[held : 2 * held], "train": x[2 * held :]}

    @cached_property
    def _measurements(self) -> Tensor:
        if self.measurements is None:
            raise ValueError("predict needs measurements. Pass --data.measurements FILE.")
        return _read(self.measurements, "measurements", self.A.shape[0], key="y")


def _absolute(path: str | Path | None) -> str | None:
    if not isinstance(path, str | Path | None):
        raise TypeError(
            f"signals and A must be paths, but got {type(path).__name__}. "
            "Save the array with torchvi.io.write_array."
        )
    return None if path is None else os.path.abspath(os.path.expanduser(path))


def _read(path: str | Path, name: str, columns: int | None, key: str) -> Tensor:
    array = read_array(path, name=name, columns=columns, key=key)
    require(
        not array.is_complex(),
        f"{name}: {path} is complex, but this task is real. Save the real and imaginary parts "
        "side by side in one real array, or use torchvi solve.",
    )
    # With no length to go by, each image of a stack is a signal.
    array = (array.flatten(0, -2) if columns else array.flatten(1)).to(torch.get_default_dtype())
    require(
        array.square().sum(-1).isfinite(),
        f"{name}: {path} holds numbers whose squares overflow {array.dtype}. Scale them down.",
    )
    return array
