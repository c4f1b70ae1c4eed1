"""Images, and stacks of them."""

import numpy as np
import pytest
from PIL import Image

from torchvi.io import read_array

GREY = np.arange(12, dtype="u1").reshape(3, 4) * 20
COLOUR = np.stack([GREY, GREY // 2, 255 - GREY])


@pytest.mark.parametrize(
    ("name", "saved", "wanted"),
    [
        ("grey.png", GREY, GREY / 255),
        ("mask.png", GREY > 50, GREY > 50),
        ("deep.png", GREY.astype("u2") * 200, GREY * 200.0 / 65535),
        ("deep.tif", GREY.astype(">u2") * 200, GREY * 200.0 / 65535),
        ("float.tiff", GREY.astype("f4") - 9.5, GREY - 9.5),
        ("colour.bmp", COLOUR.transpose(1, 2, 0), COLOUR / 255),
        ("alpha.PNG", np.dstack([*COLOUR, GREY]), COLOUR / 255),
    ],
)
def test_one_image(tmp_path, name, saved, wanted):
    Image.fromarray(saved).save(tmp_path / name)
    np.testing.assert_allclose(read_array(tmp_path / name), wanted, rtol=1e-6)


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # To be turned clockwise.
    Image.fromarray(GREY).save(tmp_path / "x.jpg", exif=exif, quality=100)
    np.testing.assert_allclose(read_array(tmp_path / "x.jpg"), np.rot90(GREY, -1) / 255, atol=0.01)


def test_pages_and_folders_are_stacks(tmp_path):
    first, *rest = images = [Image.fromarray(channel) for channel in COLOUR]
    first.save(tmp_path / "pages.tif", save_all=True, append_images=rest)
    (folder := tmp_path / "slices").mkdir()
    for number, image in zip((1, 2, 10), images, strict=True):
        image.save(folder / f"slice{number}.png")
    (folder / "._slice1.png").write_text("left by macOS")
    for path in (tmp_path / "pages.tif", folder):
        np.testing.assert_allclose(read_array(path), COLOUR / 255, rtol=1e-6)
        assert read_array(path, columns=12).shape == (3, 12)
    Image.fromarray(GREY[:2]).save(folder / "small.png")
    with pytest.raises(ValueError, match=r"small.png has an image of shape \(2, 4\)"):
        read_array(folder)
