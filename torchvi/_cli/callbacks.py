"""The files that the command line writes beside its checkpoints."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from torch import Tensor

from torchvi._core.atomic import whole_file
from torchvi._core.extras import require_extra
from torchvi._core.tensors import require
from torchvi.io._write import Inputs, require_no_input, writable, write_array

# Deblurring overshoots 1 at bright edges. Only beyond this is an image taken to be in other units.
_BRIGHTEST = 2.0


class WriteConfig(SaveConfigCallback):
    """Writes a training run's settings, whole, into its log folder, if it has a local one."""

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # trainer.log_dir would wait for the other processes, and only the first runs this.
        folder = trainer.logger and trainer.logger.log_dir
        if not folder or "://" in folder:
            return
        with whole_file(Path(folder, self.config_filename)) as partial:
            partial.write_text(self.parser.dump(self.config, skip_unset=False), encoding="utf-8")


class _Gather(Callback):
    """Gathers every process's predictions in the order of the ranks, and has the first write."""

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.batches: list[Tensor] = []

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Tensor, *_: Any, **__: Any
    ) -> None:
        self.batches.append(outputs.cpu())

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        by_rank = [self.batches] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(by_rank, self.batches)
        if trainer.is_global_zero:
            self.write([batch for batches in by_rank for batch in batches])

    def write(self, batches: list[Tensor]) -> None:
        raise NotImplementedError


class WritePredictions(_Gather):
    """Writes the signals to `path`, which may be none of `inputs`."""

    def __init__(self, path: str, inputs: Inputs) -> None:
        self.path = writable(path)
        require_no_input(path, "output", inputs)

    def write(self, batches: list[Tensor]) -> None:
        write_array(self.path, torch.cat(batches))


class WriteImages(_Gather):
    """Writes every process's images to one array, or each to a PNG file, numbered if several.

    Args:
        path: the file to write.
        inputs: the name and the path, if any, of each file that it must not replace.
        shapes: that of each image to come.
    """

    def __init__(self, path: str, inputs: Inputs, shapes: Sequence[tuple[int, ...]]) -> None:
        file, count = Path(path).expanduser(), len(shapes)
        self.is_png, self.paths = file.suffix.lower() == ".png", [file]
        if not self.is_png:
            writable(path)
            require(file.suffix.lower() != ".csv", "output: images do not fit .csv. Use .npy.")
            require(
                len(set(shapes)) == 1,
                f"output: the images differ in shape, so {path} cannot hold them as one array. "
                "Name a .png file, and each gets a file of its own.",
            )
        else:
            require_extra("Writing images", "PIL")
            if count > 1:
                digits = len(str(count))
                self.paths = [
                    file.with_stem(f"{file.stem}-{k + 1:0{digits}}") for k in range(count)
                ]
        inputs = list(inputs)
        for target in self.paths:
            require(not target.is_dir(), f"output: {target} is a folder. Name a file.")
            require_no_input(str(target), "output", inputs)
        self.count = count  # A process with no image of its own adds a repeat at the end.

    def write(self, batches: list[Tensor]) -> None:
        images = [image for batch in batches for image in batch][: self.count]
        if self.is_png:
            for path, image in zip(self.paths, images, strict=True):
                _write_png(path, image)
        else:
            write_array(self.paths[0], torch.stack(images))
        last = f" to {self.paths[-1]}" if len(self.paths) > 1 else ""
        print(f"Images: {self.paths[0]}{last}")


def _write_png(path: Path, image: Tensor) -> None:
    """Write `(H, W)` or `(3, H, W)` in 8 bits. White is 1 for a real image that stays near [0, 1],
    and otherwise the largest modulus."""
    from PIL import Image

    values = image.abs() if image.is_complex() else image
    if image.is_complex() or values.max() > _BRIGHTEST:
        values = values / values.max().clamp(min=torch.finfo(values.dtype).tiny)
    pixels = (255 * values.clamp(0, 1)).round().byte()
    pixels = pixels.movedim(0, -1).squeeze(-1) if pixels.ndim == 3 else pixels
    with whole_file(path) as partial:
        Image.fromarray(pixels.numpy()).save(partial, format="PNG")
