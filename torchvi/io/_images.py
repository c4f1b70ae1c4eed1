"""Images, and stacks of them in a TIFF or a folder. Pillow does the parsing."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchvi._core.extras import require_extra
from torchvi._core.text import UnreadableError
from torchvi.io._source import Contents, require_shape

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")


def image_files(folder: Path) -> list[Path]:
    """A folder's images by name, with 2.png before 10.png."""
    files = [file for file in folder.glob("[!.]*") if file.suffix.lower() in IMAGE_SUFFIXES]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), file.name))


def image_contents(path: Path) -> Contents:
    files = image_files(path) if path.is_dir() else [path]
    if not files:
        raise UnreadableError("it is a folder with no images. Name a file.")
    require_extra("Reading images", "PIL")
    from PIL import Image, ImageSequence

    images: list[NDArray[np.float32]] = []
    for file in files:
        with Image.open(file, formats=("PNG", "JPEG", "TIFF", "BMP")) as opened:
            for page in ImageSequence.Iterator(opened) if opened.format == "TIFF" else [opened]:
                require_shape((max(len(files), len(images) + 1), *page.size))
                images.append(_pixels(page))
                if (size := images[-1].shape[-2:]) != images[0].shape[-2:]:
                    raise UnreadableError(
                        f"{file.name} has an image of shape {size}, but the first has "
                        f"{images[0].shape[-2:]}. Crop them to one size."
                    )
    stack = np.stack(np.broadcast_arrays(*images))  # Grey among colour gets three channels.
    return {"": lambda: stack if path.is_dir() or len(stack) > 1 else stack[0]}


def _pixels(image: Any) -> NDArray[np.float32]:
    """`(H, W)` or `(3, H, W)`, upright. Samples of 8 and 16 bits are scaled to [0, 1]."""
    from PIL import ImageOps

    has_16_bits = image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PNG")
    image = ImageOps.exif_transpose(image)
    if has_16_bits or image.mode in ("I", "F"):
        return np.asarray(image, np.float32) / np.float32(65535 if has_16_bits else 1)
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L"), np.float32) / np.float32(255)
    return np.asarray(image.convert("RGB"), np.float32).transpose(2, 0, 1) / np.float32(255)
