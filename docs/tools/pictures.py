"""Keep small copies of the pictures in `outputs/` for the manual.

python -m examples.cournot && python -m docs.tools.pictures cournot
"""

import argparse
from pathlib import Path

from PIL import Image

IMAGES = Path(__file__).parents[1] / "images"
WIDTH = 1200


def keep(name: str) -> Path:
    picture = Image.open(f"outputs/{name}.png").convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    path = IMAGES / f"{name}.png"
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)
    return path


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("names", nargs="+", help="of examples or tutorials that have been run")
    for path in map(keep, flags.parse_args().names):
        print(f"wrote {path}, {path.stat().st_size // 1000} kB")
