"""Image recovery beside SigPy and scikit-image, each at its best setting.

Without --mri and --deblur it first trains those layers, which takes some minutes.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import skimage
import torch
from sigpy.mri.app import L1WaveletRecon, TotalVariationRecon

import torchvi as tv
from benchmarks import harness
from benchmarks.imaging_data import Scan, blurred_photographs, real_scan, simulated_scans
from torchvi.layers import UnrolledImaging
from torchvi.training import ImageRecovery

CONFIGS = Path(__file__).parent.parent / "configs"
# Penalties are 0.001 · 2ᵏ. For each scan, these are the best k of L1WaveletRecon, of
# TotalVariationRecon and of tv.lasso. --search finds them again, and prints them.
BEST = [(1, 3, 1), (0, 3, 0), (2, 2, 2), (2, 2, 2), (-3, 2, -4), (1, 3, 1)]


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--mri", help="a checkpoint of configs/mri.yaml")
    flags.add_argument("--deblur", help="a checkpoint of configs/deblur.yaml")
    flags.add_argument("--search", action="store_true", help="search for the best penalties")
    args = flags.parse_args()
    scans = [*simulated_scans(), real_scan()]
    mri, deblur = (layers(name, getattr(args, name), args.device) for name in ("mri", "deblur"))
    with torch.no_grad():
        rows = [
            scan_rows(scan, best, mri, args.search, args.device)
            for scan, best in zip(scans, BEST, strict=True)
        ]
        header = ["Scan", "Zero filling", "SigPy, wavelets", "SigPy, TV", "Untrained", "Trained"]
        header += ["Gain", "Time / SigPy's"]
        harness.report("imaging-mri", header, [row for row, _ in rows], args.write)
        header = ["Scan", "SigPy, wavelets", "Its time", "`rtol=penalty / 5`", "Time / SigPy's"]
        header += ["Default `rtol`", "Time / SigPy's"]
        harness.report("imaging-lasso", header, [row for _, row in rows], args.write)
        header = ["Photograph", "Blurred", "Wiener", "Richardson–Lucy", "Untrained", "Trained"]
        blurs = [blur_row(*case, deblur, args.device) for case in blurred_photographs()]
        header += ["Gain", "Time / Wiener's"]
        harness.report("imaging-deblur", header, blurs, args.write)


def layers(config: str, checkpoint: str | None, device: str) -> list[UnrolledImaging]:
    """An untrained and a trained layer of the config's depth."""
    with tempfile.TemporaryDirectory() as folder:
        if checkpoint is None:
            fit = [sys.executable, "-m", "torchvi", "fit", f"--config={CONFIGS / config}.yaml"]
            fit += [f"--trainer.default_root_dir={folder}", "--trainer.enable_progress_bar=false"]
            output = subprocess.run(fit, check=True, stdout=subprocess.PIPE, text=True).stdout
            checkpoint = re.search("Checkpoint: (.*)", output)[1]
        trained = ImageRecovery.load_from_checkpoint(checkpoint, weights_only=True).layer
    return [layer.to(device) for layer in (UnrolledImaging(trained.steps, trained.method), trained)]


def peak(score: Callable[[int], float], k: int) -> int:
    """The k that scores better than both its neighbours, found by climbing from the one given."""
    score = cache(score)
    while (better := max((k, k - 1, k + 1), key=score)) != k:
        k = better
    return k


def scan_rows(scan: Scan, best: tuple[int, ...], layers: list, search: bool, device: str):
    mask, coils, y = (t.to(device) for t in (scan.A.mask, scan.A.coils, scan.kspace.flatten()))

    def sigpy(app: type, k: int) -> np.ndarray:
        return app(scan.kspace.numpy(), scan.A.coils.numpy(), 1e-3 * 2**k, show_pbar=False).run()

    def lasso(k: int, loose: bool = True) -> torch.Tensor:
        A, W = tv.operators.MRI(mask, coils), tv.operators.Wavelet(scan.A.grid)
        penalty = 1e-3 * 2**k
        return W.T(tv.lasso(A @ W.T, y, penalty=penalty, rtol=penalty / 5 if loose else None).x)

    def learned(layer: UnrolledImaging) -> torch.Tensor:
        return layer(y, tv.operators.MRI(mask, coils))

    def measured(work: Callable[[], object], repeats: int) -> tuple[float, float]:
        seconds, image = harness.timed(work, repeats)
        return scan.score(image), seconds

    methods = partial(sigpy, L1WaveletRecon), partial(sigpy, TotalVariationRecon), lasso
    if search:
        best = [
            peak(lambda k, m=m: scan.score(m(k)), k) for m, k in zip(methods, best, strict=True)
        ]
        print(f"{scan.name}: the best k are {best}")
    wavelets, peer_time = measured(partial(methods[0], best[0]), 2)
    total_variation = scan.score(methods[1](best[1]))
    untrained = scan.score(learned(layers[0]))
    trained, seconds = measured(partial(learned, layers[1]), 5)
    scores = scan.score(scan.A.T(scan.kspace.flatten())), wavelets, total_variation, untrained
    gain = trained - max(wavelets, total_variation)
    layer_row = [scan.name, *(f"{s:.2f}" for s in (*scores, trained)), f"{gain:+.2f}"]
    lasso_row = [scan.name, f"{wavelets:.2f}", f"{peer_time:.2f} s"]
    for loose, repeats in ((True, 2), (False, 1)):
        score, lasso_time = measured(partial(lasso, best[2], loose), repeats)
        lasso_row += [f"{score:.2f}", f"{lasso_time / peer_time:.2f}"]
    return [*layer_row, f"{seconds / peer_time:.3f}"], lasso_row


def blur_row(name, truth, kernel, blurred, layers: list, device: str) -> list[str]:
    def psnr(image: np.ndarray) -> float:
        return skimage.metrics.peak_signal_noise_ratio(truth, image.clip(0, 1), data_range=1)

    def wiener(k: int) -> np.ndarray:
        return skimage.restoration.wiener(blurred, kernel, 1e-3 * 2 ** (k / 2))

    def lucy(k: int) -> np.ndarray:
        # It assumes zeros beyond the frame, so it gets a margin of the true continuation.
        padded = np.pad(blurred.clip(0), 32, "wrap")
        sharp = skimage.restoration.richardson_lucy(padded, kernel, round(2 ** (k / 2)))
        return sharp[32:-32, 32:-32]

    def learned(layer: UnrolledImaging) -> np.ndarray:
        A = tv.operators.Convolution(kernel, truth.shape, "periodic").to(device)
        return layer(torch.tensor(blurred, device=device).flatten(), A).cpu().numpy()

    peer_time, filtered = harness.timed(partial(wiener, peak(lambda k: psnr(wiener(k)), 5)))
    peers = psnr(filtered), psnr(lucy(peak(lambda k: psnr(lucy(k)), 10)))
    seconds, image = harness.timed(partial(learned, layers[1]), 2)
    scores = psnr(blurred), *peers, psnr(learned(layers[0])), psnr(image)
    gain, ratio = scores[-1] - max(peers), seconds / peer_time
    return [name, *(f"{s:.2f}" for s in scores), f"{gain:+.2f}", f"{ratio:.0f}"]


if __name__ == "__main__":
    main()
