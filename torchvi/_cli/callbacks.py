"""The files that the command line writes beside its checkpoints."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from torch import Tensor

from torchvi._cli.outputs import Inputs, require_no_input
from torchvi._core.atomic import whole_file
from torchvi.io._write import writable, write_array


class WriteConfig(SaveConfigCallback):
    """Writes a training run's settings, whole, into its log folder, if it has a local one."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # trainer.log_dir would wait for the other processes, and only the first runs this.
        folder = trainer.logger and trainer.logger.log_dir
        if not folder or "://" in folder:
            return
        with whole_file(Path(folder, self.config_filename)) as partial:
            partial.write_text(self.parser.dump(self.config, skip_unset=False), encoding="utf-8")


class WritePredictions(Callback):
    """Writes every process's predictions to one file, in the order of the ranks.

    Args:
        path: the file to write.
        inputs: the name and the path, if any, of each file that it must not replace.
    """

    def __init__(self, path: str, inputs: Inputs) -> None:
        self.path = writable(path)
        require_no_input(path, "output", inputs)
        self.batches: list[Tensor] = []

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Tensor, *_: Any, **__: Any
    ) -> None:
        self.batches.append(outputs.cpu())

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        shares = [torch.cat(self.batches)] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, shares[0])
        if trainer.is_global_zero:
            write_array(self.path, torch.cat(shares))
