"""The checkpoint format: Lightning's, with a version, and holding only tensors and plain values."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from torchvi._core.atomic import whole_file

FORMAT = 2
"""Format 2 adds the revision of an imaging layer's method. The layer reads weights that have none
as revision 1, so format 1 needs no other migration."""


def stamp(checkpoint: dict[str, Any], trainer: Trainer) -> None:
    """Add the format version, and what the command line needs beside the hyperparameters."""
    checkpoint["torchvi"] = {
        "format": FORMAT,
        "model": type(trainer.lightning_module).__name__,
        "data": type(getattr(trainer, "datamodule", None)).__name__,
        "trainer": {"max_steps": trainer.max_steps, "max_epochs": trainer.max_epochs},
    }


def require_format(checkpoint: object, name: str = "The checkpoint") -> None:
    """Raise unless this version of torchvi can read `checkpoint`."""
    header = checkpoint.get("torchvi") if isinstance(checkpoint, dict) else None
    if not isinstance(header, dict) or not isinstance(header.get("format"), int):
        raise ValueError(f"{name} was not written by torchvi's training.")
    if header["format"] > FORMAT:
        raise ValueError(
            f"{name} has format {header['format']}, but this torchvi reads formats up to {FORMAT}. "
            "Upgrade torchvi."
        )


def read_checkpoint(path: str) -> dict[str, Any]:
    """Load a checkpoint without unpickling any object, and check its format."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"ckpt_path: there is no file {os.path.abspath(path)}.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # Damage shows as errors of every type.
        raise ValueError(
            f"ckpt_path: cannot use {path}: it is damaged, or is not a checkpoint of torchvi's."
        ) from error
    require_format(checkpoint, f"ckpt_path: {path}")
    return checkpoint


class WholeCheckpoints(TorchCheckpointIO):
    """Writes a local checkpoint whole or not at all.

    Lightning moves it in from the temporary folder, which is a copy if that is on another disk.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        with whole_file(path) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)
