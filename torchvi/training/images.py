"""Images to recover: drawn, or the user's own, or known only by their measurements."""

import math
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool2d

from torchvi._core.tensors import require, require_choice, require_count
from torchvi.operators import MRI, Radon
from torchvi.training import acquisitions, phantoms
from torchvi.training.family import Batches, Family
from torchvi.training.image_files import (
    absolute,
    read_blurred,
    read_images,
    read_kernel,
    read_scans,
    read_sinograms,
)
from torchvi.training.imaging import Acquisition

T = TypeVar("T")

_HELD_OUT_ONE_IN = 10
_HELD_OUT_BATCHES, _HELD_OUT_BATCH = 8, 4
_KERNEL, _SMALLEST = 15, 16


class Images(Family):
    """Images, each measured by a random MRI or CT scanner, or blurred by a random kernel.

    Args:
        modality: "mri", "ct" or "blur".
        images: a folder of images, or a file with a stack of them, to take random patches from. A
            tenth is kept for validation and a tenth for testing. By default the images are drawn.
        scans: measurements whose true images are unknown, to train on in place of `images`. They
            are k-space `(N, coils, H, W)`, sinograms `(N, views, detectors)`, or blurred images
            with their `kernel`.
        kernel: a file with the blur. By default each image has a random one.
        size: the side of the patches, in pixels. The trained layer serves any size. For CT they
            are measured at twice this size, and recovered at this one.
        coils: the least and the most coils.
        acceleration: the least and the most undersampling.
        noise: the least and the most deviation of the noise, for images whose largest value is 1.
        measurements: a file for `predict`, like `scans`.
        batch_size: the images in each update, on each process. Scans come one at a time.
        seed: fixes the images, the instruments and the noise.
        views: the fewest and the most views of CT, which are spread evenly over half a turn.
        angles: a file with the angles of `scans` or `measurements`, in radians. By default they
            are spread evenly over half a turn, from 0.

    Examples:
        >>> y, A, x = Images().draw(2, torch.Generator().manual_seed(0))
        >>> type(A).__name__, x.shape
        ('MRI', torch.Size([2, 64, 64]))
    """

    def __init__(
        self,
        modality: str = "mri",
        images: str | Path | None = None,
        scans: str | Path | None = None,
        kernel: str | Path | None = None,
        size: int = 64,
        coils: tuple[int, int] = (2, 8),
        acceleration: tuple[float, float] = (3.0, 9.0),
        noise: tuple[float, float] = (0.002, 0.05),
        measurements: str | Path | None = None,
        batch_size: int = 3,
        seed: int = 0,
        views: tuple[int, int] = (10, 45),
        angles: str | Path | None = None,
    ) -> None:
        super().__init__(batch_size, seed)
        require_choice(modality, "modality", ("mri", "ct", "blur"))
        require_count(size, "size", least=_SMALLEST)
        _require_interval(coils, "coils", 1)
        _require_interval(acceleration, "acceleration", 1)
        _require_interval(views, "views", 1)
        _require_interval(noise, "noise", 0)
        require(images is None or scans is None, "Give either images or scans, but not both.")
        require(kernel is None or modality == "blur", "kernel needs modality: blur.")
        require(angles is None or modality == "ct", "angles needs modality: ct.")
        self.save_hyperparameters(ignore="measurements", logger=False)
        # A checkpoint holds these, and may be used from another folder.
        self.hparams.update(images=absolute(images), scans=absolute(scans), kernel=absolute(kernel))
        self.hparams.update(coils=list(coils), acceleration=list(acceleration), noise=list(noise))
        self.hparams.update(views=list(views), angles=absolute(angles))
        self.measurements = measurements

    def setup(self, stage: str) -> None:
        """Read and check the files that `stage` needs."""
        super().setup(stage)
        _ = self._measurements if stage == "predict" else (self._images, self._scans, self._kernel)

    def draw(self, count: int, generator: Generator) -> Acquisition:
        if self._scans is not None:
            pool = self._scans["train"]
            return pool[_index(len(pool), generator)]
        return self._simulated("train", count, generator)

    def predict_dataloader(self) -> Batches:
        """This process's share of the measurements. The shares are in the order of the ranks.

        Lightning needs a batch on every process, so one that is left with none repeats the last.
        """
        (rank, processes), every = self._place(), self._measurements
        size = math.ceil(len(every) / processes)
        share = every[rank * size : (rank + 1) * size] or every[-1:]
        return Batches(share.__getitem__, len(share))

    def prediction_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each image that `predict` returns."""
        return [tuple(A.grid or () if x is None else x.shape[1:]) for _, A, x in self._measurements]

    def _held_out(self, stage: str) -> Batches:
        if self._scans is not None:
            return Batches(self._scans[stage].__getitem__, len(self._scans[stage]))
        return Batches(
            lambda k: self._simulated(stage, _HELD_OUT_BATCH, self._generator(stage, k)),
            _HELD_OUT_BATCHES,
        )

    def _simulated(self, stage: str, count: int, generator: Generator) -> Acquisition:
        simulate = {"mri": self._scanned, "ct": self._projected, "blur": self._blurred}
        clean, A, x = simulate[self.hparams["modality"]](stage, count, generator)
        low, high = self.hparams["noise"]
        level = phantoms.log_uniform(
            max(low, high / 1e3, 1e-12), max(high, 1e-12), (count, 1), generator
        )
        noise = level * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        return Acquisition(clean + noise * (clean != 0 if isinstance(A, MRI) else 1), A, x)

    def _scanned(self, stage: str, count: int, generator: Generator) -> Acquisition:
        size, (fewest, most) = self.hparams["size"], self.hparams["coils"]
        x, grid = self._patches(stage, count, size, generator), (size, size)
        if self._images is None:
            x = x * phantoms.body(count, size, generator)
        if not x.is_complex():
            x = x * acquisitions.image_phase(count, size, generator)
        slowest, fastest = self.hparams["acceleration"]
        rates = phantoms.uniform(slowest, fastest, (count,), generator).tolist()
        kinds = acquisitions.column_mask, acquisitions.point_mask
        masks = torch.stack([kinds[_index(2, generator)](grid, rate, generator) for rate in rates])
        coils = fewest + _index(most - fewest + 1, generator)
        maps = acquisitions.coil_maps(count, coils, grid, generator)
        A = MRI(masks.mT if _index(2, generator) else masks, maps)
        return Acquisition(A(x.flatten(-2)), A, x)

    def _projected(self, stage: str, count: int, generator: Generator) -> Acquisition:
        size, (fewest, most) = self.hparams["size"], self.hparams["views"]
        if self._images is None:
            fine = phantoms.cross_sections(count, 2 * size, generator)
        else:
            fine = self._patches(stage, count, 2 * size, generator)
        views = round(float(phantoms.log_uniform(fewest, most, (), generator)))
        first = phantoms.uniform(0, math.pi / views, (), generator)
        A = Radon((size, size), first + acquisitions.even_angles(views))
        return Acquisition(acquisitions.fine_sinogram(fine, A), A, avg_pool2d(fine, 2))

    def _blurred(self, stage: str, count: int, generator: Generator) -> Acquisition:
        kernel, size = self._kernel, self.hparams["size"]
        if kernel is None:
            kernel = acquisitions.blur_kernels(count, _KERNEL, generator)
        A, reach = acquisitions.camera(kernel, (size, size)), max(kernel.shape[-2:]) // 2
        scene = self._patches(stage, count, size + 2 * reach, generator)
        x = scene[:, reach : reach + size, reach : reach + size]
        return Acquisition(A(scene.flatten(-2)), A, x)

    def _patches(self, stage: str, count: int, size: int, generator: Generator) -> Tensor:
        if self._images is None:
            return phantoms.dead_leaves(count, size, generator)
        pool, patches = self._images[stage], []
        for _ in range(count):
            image = pool[_index(len(pool), generator)]
            top, left = (_index(side - size + 1, generator) for side in image.shape)
            patch = image[top : top + size, left : left + size]
            patches.append(patch.rot90(_index(4, generator)))
        return torch.stack(patches)

    @cached_property
    def _images(self) -> dict[str, list[Tensor]] | None:
        if (path := self.hparams["images"]) is None:
            return None
        side, modality = self.hparams["size"], self.hparams["modality"]
        if modality == "ct":
            side *= 2
        elif modality == "blur":
            side += (_KERNEL if self._kernel is None else max(self._kernel.shape)) // 2 * 2
        return _parts(read_images(path, side, allow_complex=modality == "mri"))

    @cached_property
    def _scans(self) -> dict[str, list[Acquisition]] | None:
        if (path := self.hparams["scans"]) is None:
            return None
        return _parts([Acquisition(y, A) for y, A, _ in self._read(path, "scans")])

    @cached_property
    def _kernel(self) -> Tensor | None:
        return None if (path := self.hparams["kernel"]) is None else read_kernel(path)

    @cached_property
    def _measurements(self) -> list[Acquisition]:
        if self.measurements is None:
            raise ValueError("predict needs measurements. Pass --data.measurements FILE.")
        return self._read(self.measurements, "measurements")

    def _read(self, path: str | Path, name: str) -> list[Acquisition]:
        """A blurred image stands as its own x, which tells `predict` the size of its frame."""
        if self.hparams["modality"] == "mri":
            return [Acquisition(y, A) for y, A in read_scans(path, name)]
        if self.hparams["modality"] == "ct":
            return [
                Acquisition(y, A) for y, A in read_sinograms(path, name, self.hparams["angles"])
            ]
        if self._kernel is None:
            raise ValueError(
                f"{name} are blurred, so their blur is needed. Pass --data.kernel FILE."
            )
        return [
            Acquisition(x.flatten(-2), acquisitions.camera(self._kernel, x.shape[-2:]), x)
            for x in read_blurred(path, name)
        ]


def _index(count: int, generator: Generator) -> int:
    return int(torch.randint(count, (), generator=generator))


def _parts(items: list[T]) -> dict[str, list[T]]:
    """The items for each stage. With fewer than three, all stages share them."""
    if len(items) < 3:
        return dict.fromkeys(("validate", "test", "train"), items)
    # The split ignores the seed, so that no other seed can test on what was trained on.
    order = torch.randperm(len(items), generator=torch.Generator().manual_seed(0)).tolist()
    items, held = [items[k] for k in order], max(1, len(items) // _HELD_OUT_ONE_IN)
    return {"validate": items[:held], "test": items[held : 2 * held], "train": items[2 * held :]}


def _require_interval(value: object, name: str, least: float) -> None:
    require(
        isinstance(value, tuple | list)
        and len(value) == 2
        and least <= value[0] <= value[1] < math.inf,
        f"{name} must be a pair [least, most] of numbers from {least} up, but got {value!r}.",
    )
