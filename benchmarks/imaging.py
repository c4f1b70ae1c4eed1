"""Image recovery beside SigPy and scikit-image, each at its best setting.

Without --mri, --ct and --deblur it first trains those layers, which takes some minutes each.
"""

import re
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import scipy.sparse
import skimage
import torch
from sigpy.mri.app import L1WaveletRecon, TotalVariationRecon

import torchvi as tv
from benchmarks import harness
from benchmarks.imaging_data import Scan, blurred_photographs, real_scan, simulated_scans, sinograms
from examples.demo.mri import psnr
from torchvi.layers import UnrolledImaging
from torchvi.training import ImageRecovery

Table = tuple[list[str], list[list[str]]]

CONFIGS = Path(__file__).parent.parent / "configs"
# Penalties are 0.001 · 2ᵏ. For each scan, these are the best k of L1WaveletRecon, of
# TotalVariationRecon and of tv.lasso. --search finds them again, and prints them.
BEST = [
    (1, 3, 1),
    (0, 3, 0),
    (2, 2, 2),
    (2, 2, 2),
    (-3, 2, -4),
    (-2, 1, -2),
    (-4, 2, -4),
    (1, 3, 1),
]
# The same for tv.total_variation on each sinogram.
BEST_CT = [10, 7, 11, 10]
PARTS = ("mri", "lasso", "ct", "deblur", "products")


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="tables to make")
    for config in ("mri", "ct", "deblur"):
        flags.add_argument(f"--{config}", help=f"a checkpoint of configs/{config}.yaml")
    flags.add_argument("--search", action="store_true", help="search for the best penalties")
    args = flags.parse_args()
    tables = dict(zip(PARTS, (mri, lasso, ct, deblur, products), strict=True))
    with torch.no_grad():
        for part in args.parts:
            harness.report(f"imaging-{part}", *tables[part](args), args.write)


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


def best_of(method: Callable, score: Callable, k: int, search: bool) -> Callable[[], object]:
    """The method at its best penalty: the recorded one, or with `search` the one found from it."""
    if search:
        k = peak(lambda k: score(method(1e-3 * 2**k)), k)
        print(f"The best k is {k}.", flush=True)
    return partial(method, 1e-3 * 2**k)


def measured(work: Callable[[], object], score: Callable, repeats: int) -> tuple[float, float]:
    seconds, image = harness.timed(work, repeats)
    return score(image), seconds


def scans() -> Iterator[tuple[Scan, tuple[int, ...]]]:
    return zip([*simulated_scans(), real_scan()], BEST, strict=True)


def sigpy(app: type, scan: Scan, penalty: float) -> np.ndarray:
    return app(scan.kspace.numpy(), scan.A.coils.numpy(), penalty, show_pbar=False).run()


def posed(scan: Scan, device: str) -> tuple[torch.Tensor, tv.operators.MRI]:
    """y and a new operator, so that its set-up is timed."""
    mask, coils, y = (t.to(device) for t in (scan.A.mask, scan.A.coils, scan.kspace.flatten()))
    return y, tv.operators.MRI(mask, coils)


def mri(args: Namespace) -> Table:
    untrained, trained = layers("mri", args.mri, args.device)

    def row(scan: Scan, best: tuple[int, ...]) -> list[str]:
        wavelets, variation = (
            best_of(partial(sigpy, app, scan), scan.score, k, args.search)
            for app, k in zip((L1WaveletRecon, TotalVariationRecon), best[:2], strict=True)
        )
        peer, peer_time = measured(wavelets, scan.score, 2)
        ours, seconds = measured(lambda: trained(*posed(scan, args.device)), scan.score, 5)
        images = scan.A.T(scan.kspace.flatten()), variation(), untrained(*posed(scan, args.device))
        zero_filled, other, plain = map(scan.score, images)
        scores = (f"{score:.2f}" for score in (zero_filled, peer, other, plain, ours))
        return [scan.name, *scores, f"{ours - max(peer, other):+.2f}", f"{seconds / peer_time:.3f}"]

    header = ["Scan", "Zero filling", "SigPy, wavelets", "SigPy, TV", "Untrained", "Trained"]
    return [*header, "Gain", "Time / SigPy's"], [row(*case) for case in scans()]


def lasso(args: Namespace) -> Table:
    def solve(scan: Scan, penalty: float, loose: bool = True) -> torch.Tensor:
        (y, A), W = posed(scan, args.device), tv.operators.Wavelet(scan.A.grid)
        return W.T(tv.lasso(A @ W.T, y, penalty=penalty, rtol=penalty / 5 if loose else None).x)

    def row(scan: Scan, best: tuple[int, ...]) -> list[str]:
        wavelets = best_of(partial(sigpy, L1WaveletRecon, scan), scan.score, best[0], args.search)
        peer, peer_time = measured(wavelets, scan.score, 2)
        cells = [scan.name, f"{peer:.2f}", f"{peer_time:.2f} s"]
        ours = best_of(partial(solve, scan), scan.score, best[2], args.search)
        for loose, repeats in ((True, 2), (False, 1)):
            score, seconds = measured(partial(ours, loose), scan.score, repeats)
            cells += [f"{score:.2f}", f"{seconds / peer_time:.2f}"]
        return cells

    header = ["Scan", "SigPy, wavelets", "Its time", "`rtol=penalty / 5`", "Time / SigPy's"]
    return [*header, "Default `rtol`", "Time / SigPy's"], [row(*case) for case in scans()]


def ct(args: Namespace) -> Table:
    untrained, trained = layers("ct", args.ct, args.device)

    def row(name, truth, R, y, k) -> list[str]:
        R, y = R.to(args.device), y.to(args.device)

        def score(image: torch.Tensor) -> float:
            return psnr(image.cpu(), truth)

        def variation(penalty: float) -> torch.Tensor:
            return tv.total_variation(R, y, penalty=penalty, lb=0.0).x

        peer, peer_time = measured(best_of(variation, score, k, args.search), score, 2)
        ours, seconds = measured(partial(trained, y, R), score, 3)
        scores = score(R.filtered_backprojection(y)), peer, score(untrained(y, R)), ours
        gain, ratio = f"{ours - peer:+.2f}", f"{seconds / peer_time:.2f}"
        return [name, *(f"{s:.2f}" for s in scores), gain, ratio]

    header = ["Sinogram", "Back-projection", "Total variation", "Untrained", "Trained", "Gain"]
    rows = [row(*case, k) for case, k in zip(sinograms(), BEST_CT, strict=True)]
    return [*header, "Time / TV's"], rows


def products(args: Namespace) -> Table:
    """`Radon` and `Sparse` beside SciPy, on the matrix of the first sinogram."""
    R, rows = next(sinograms())[2], []
    units = torch.eye(R.shape[0]).split(R.detectors)
    matrix = scipy.sparse.vstack([scipy.sparse.csr_array(R.T(unit).numpy()) for unit in units])
    for dtype, count in product(("float32", "float64"), (1, 16)):
        M, cells = matrix.tocsr().astype(dtype), []
        for A in (R, tv.operators.Sparse(M)):
            for ours, theirs in ((A.to(args.device), M), (A.T, M.T)):
                x = np.random.default_rng(0).random((count, theirs.shape[1]), dtype).squeeze()
                works = partial(ours, torch.tensor(x, device=args.device)), partial(theirs.dot, x.T)
                works[0]()  # The first call compiles.
                seconds, peer_time = (harness.timed(work, 30)[0] for work in works)
                cells.append(f"{seconds / peer_time:.2f}")
        rows.append([f"{count} in {dtype}", *cells])
    return ["Vectors", "`Radon`", "Its adjoint", "`Sparse`", "Its adjoint"], rows


def deblur(args: Namespace) -> Table:
    both = layers("deblur", args.deblur, args.device)
    header = ["Photograph", "Blurred", "Wiener", "Richardson–Lucy", "Untrained", "Trained", "Gain"]
    rows = [blur_row(*case, both, args.device) for case in blurred_photographs()]
    return [*header, "Time / Wiener's"], rows


def blur_row(name, truth, kernel, blurred, layers: list, device: str) -> list[str]:
    def score(image: np.ndarray) -> float:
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

    peer_time, filtered = harness.timed(partial(wiener, peak(lambda k: score(wiener(k)), 5)))
    peers = score(filtered), score(lucy(peak(lambda k: score(lucy(k)), 10)))
    seconds, image = harness.timed(partial(learned, layers[1]), 2)
    scores = score(blurred), *peers, score(learned(layers[0])), score(image)
    gain, ratio = scores[-1] - max(peers), seconds / peer_time
    return [name, *(f"{s:.2f}" for s in scores), f"{gain:+.2f}", f"{ratio:.0f}"]


if __name__ == "__main__":
    main()
