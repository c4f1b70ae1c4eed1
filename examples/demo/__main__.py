"""Recover an MRI slice, sparse signals and a noisy photograph.

Run it as `python -m examples.demo`. With --quick it trains for a moment only, as a check.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

from examples.demo import figure, mri, patches, sparse
from examples.demo.fit import DEVICE


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--quick", action="store_true", help="train for 3 updates only")
    flags.add_argument(
        "--device", default=DEVICE, help="where the signals and patches are recovered"
    )
    args, start = flags.parse_args(), time.perf_counter()
    quick, device = args.quick, args.device
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    print(f"Training runs on the {'CPU' if DEVICE == 'cpu' else 'GPU'}.")

    print(f"\nAn MRI slice from 1/{mri.ACCELERATION} of k-space, with {mri.COILS} simulated coils.")
    print("The layer trains on drawn shapes, and never sees the slice.")
    scan = mri.run(updates=3 if quick else 500)
    print(f"\n{'':<24}{'PSNR':>12}{'time':>12}")
    for name, picture in scan.pictures.items():
        print(f"{name:<24}{mri.psnr(picture, scan.truth):>9.1f} dB{scan.seconds[name]:>10.2f} s")

    print("\nSparse signals: 500 entries, a tenth nonzero, from 250 measurements at SNR 40 dB.")
    print("The first run ever also compiles tv.lasso's kernel, which takes some seconds.")
    results = sparse.run(updates=3 if quick else 600, signals=100 if quick else 1000, device=device)
    print(f"\n{f'Test NMSE, {sparse.STEPS} layers':<24}{'untrained':>12}{'trained':>12}")
    for name, curve in results.untrained.items():
        trained = f"{results.trained[name][-1]:.1f} dB" if name in results.trained else "-"
        print(f"{name:<24}{f'{curve[-1]:.1f} dB':>12}{trained:>12}")
    print(f"{'tv.lasso, solved exactly':<24}{results.exact:>9.1f} dB{'-':>12}")

    print("\nA noisy photograph: one LASSO for each 8 × 8 patch, in 256 cosines.", flush=True)
    photo = patches.run(stride=4 if quick else 1, device=device)
    before, after = (mri.psnr(picture, photo.truth) for picture in (photo.noisy, photo.denoised))
    print(f"tv.lasso solved {photo.count:,} of them in {photo.seconds:.2f} s.")
    print(f"The PSNR rose from {before:.1f} to {after:.1f} dB.")

    path = Path("outputs", "demo.png")
    figure.draw(scan, results, photo, path)
    print(f"\nWrote {path} after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
