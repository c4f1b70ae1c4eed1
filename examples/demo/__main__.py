"""Train unrolled solvers to recover sparse signals, and then an MRI slice.

Run it as `python -m examples.demo`. With --quick it trains for a moment only, as a check.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

from examples.demo import figure, mri, sparse


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--quick", action="store_true", help="train for 3 updates only")
    quick, start = flags.parse_args().quick, time.perf_counter()
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")

    print("Sparse signals: 500 entries, a tenth nonzero, from 250 measurements at SNR 40 dB.")
    results = sparse.run(updates=3 if quick else 900, signals=100 if quick else 1000)
    print(f"\n{f'Test NMSE, {sparse.STEPS} layers':<24}{'untrained':>12}{'trained':>12}")
    for name, curve in results.untrained.items():
        trained = f"{results.trained[name][-1]:.1f} dB" if name in results.trained else "-"
        print(f"{name:<24}{f'{curve[-1]:.1f} dB':>12}{trained:>12}")

    print("\nAn MRI slice, from half as many measurements as pixels.")
    truth, pictures = mri.run(updates=3 if quick else 300)
    print(f"\n{'':<24}{'PSNR':>12}")
    for name, picture in pictures.items():
        print(f"{name:<24}{mri.psnr(picture, truth):>9.1f} dB")

    path = Path("outputs", "demo.png")
    figure.draw(results, truth, pictures, path)
    print(f"\nWrote {path} after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
