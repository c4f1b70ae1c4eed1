"""`tv.lasso` beside SPAMS, scikit-learn, skglm and SciPy: python -m benchmarks.lasso."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import torch

import torchvi as tv
from benchmarks import harness
from benchmarks import lasso_data as data
from benchmarks import lasso_peers as peers

GAP, ERROR = 1e-5, 1e-3
SPAMS = {"SPAMS": peers.spams}
DESCENT = {"scikit-learn": peers.scikit_learn, "skglm": peers.skglm}
FIRST_CALL = """
import time, torch, torchvi as tv
A, y, start = torch.randn(64, 256), torch.randn(100, 64), time.perf_counter()
tv.lasso(A, y, penalty=5.0)
print(time.perf_counter() - start)
"""


def worst_gap(A, y, x, penalty, weights=1, positive=False, l2=0, groups=None, row_weights=1):
    """The largest duality gap relative to ½‖y‖², in float64."""
    A, y, x = (np.asarray(t, dtype=np.float64) for t in (A, y, x))
    r = y - x @ A.T
    start, misfit = (
        (row_weights * y * y).sum(-1),
        (row_weights * r * r).sum(-1) + l2 * (x * x).sum(-1),
    )
    gradient = (row_weights * r) @ A - l2 * x

    def sizes(v):
        return np.linalg.norm(v.reshape(len(v), -1, groups[0] if groups else 1), axis=-1)

    largest = (sizes(gradient.clip(0) if positive else gradient) / weights).max(-1)
    if penalty == 0:  # No scaling makes a dual point feasible. Allow x its own size again.
        gap = largest * sizes(x).sum(-1) + np.abs((x * gradient).sum(-1))
    else:
        share = penalty / largest.clip(penalty)
        norm = (weights * sizes(x)).sum(-1)
        gap = (1 - share) ** 2 * misfit / 2 + penalty * norm - share * (x * gradient).sum(-1)
    return (2 * gap / start.clip(1e-300)).max()


def worst_error(x, truth):
    return (np.linalg.norm(x - truth, axis=-1) / np.linalg.norm(truth, axis=-1)).max()


def ours(device, A, y, **arguments):
    def moved(value):
        return torch.from_numpy(value).to(device) if isinstance(value, np.ndarray) else value

    arguments = {name: moved(value) for name, value in arguments.items()}
    return tv.lasso(moved(A), moved(y), **arguments).x.cpu().numpy()


def measured(work, accuracy):
    """The seconds after a first call, and the accuracy."""
    first, x = harness.timed(work, repeats=1)
    seconds = first if first > 2 else harness.timed(work, repeats=9, budget=0.8)[0]
    return seconds, accuracy(x)


def row(title, own, others, limit):
    """Beside the fastest peer that is accurate enough, or if none is, the fastest."""
    accurate = {name: found for name, found in others.items() if found[1] <= limit}
    name, (seconds, reached) = min((accurate or others).items(), key=lambda item: item[1])
    faster = [(t, error, other) for other, (t, error) in others.items() if t < seconds]
    missed = (
        "{2}: {0:.1f}, {1:.0e}".format(min(faster)[0] / own[0], *min(faster)[1:]) if faster else ""
    )
    times = f"{1e3 * own[0]:,.1f}", f"{1e3 * seconds:,.1f}"
    cells = [title, times[0], name, times[1], f"{seconds / own[0]:.1f}"]
    print(*cells, flush=True)
    return [*cells, f"{own[1]:.0e}, {reached:.0e}", missed]


def penalised(device, title, A, y, others, penalty, **arguments):
    def accuracy(x):
        return worst_gap(A, y, x, penalty, **arguments)

    found = {}
    for name, peer in others.items():
        peer(
            A, y[:2], penalty, **{k: v[:2] if np.ndim(v) == 2 else v for k, v in arguments.items()}
        )
        for dtype in (np.float32, np.float64):
            work = partial(peer, A.astype(dtype), y.astype(dtype), penalty, **arguments)
            label = f"{name}, {dtype.__name__}" if name == "SPAMS" else name
            found[label] = measured(work, accuracy)
            if found[label][1] <= GAP:
                break
    ours(device, A, y[:2], penalty=penalty)
    own = measured(partial(ours, device, A, y, penalty=penalty, **arguments), accuracy)
    return row(title, own, found, GAP)


def exact(device):
    A, y, truth = data.exact_signals()
    accuracy = partial(worst_error, truth=truth)
    others = {
        f"SPAMS, {dtype.__name__}": measured(
            partial(peers.spams, A.astype(dtype), y.astype(dtype), 5e-4), accuracy
        )
        for dtype in (np.float32, np.float64)
    }
    ours(device, A, y[:1], noise=0.0)
    for level in ({"radius": np.abs(truth).sum(-1)}, {"noise": 0.0}, {"penalty": 5e-4}):
        own = measured(partial(ours, device, A, y, **level), accuracy)
        for name, found in others.items():
            yield row(f"Exact recovery by `{next(iter(level))}`", own, {name: found}, ERROR)


def first_calls():
    """The seconds of the first call with an empty cache, and of the first in the next process."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.check_output,
            [sys.executable, "-c", FIRST_CALL],
            env={**os.environ, "NUMBA_CACHE_DIR": cache},
        )
        return [f"{float(run()):.1f}" for _ in range(2)]


def main():
    args = harness.parser(__doc__).parse_args()
    warnings.simplefilter("ignore")  # Accuracy is checked here, for every contender alike.
    rng, compare = np.random.default_rng(0), partial(penalised, args.device)
    patches, cosines = data.patches(), data.cosines()
    known = (rng.random(patches.shape).argsort(-1) < 32).astype(np.float32)
    weights = rng.uniform(0.5, 2, 500).astype(np.float32)
    noisy, learned = data.noisy_signals(256), data.learned_dictionary(patches)
    rows = [
        compare("Patches, cosines, penalty 0.1", cosines, patches, SPAMS, 0.1),
        compare("Patches, cosines, penalty 0.02", cosines, patches, SPAMS, 0.02),
        compare("Patches, learned, penalty 0.1", learned, patches, SPAMS, 0.1),
        compare("Patches, learned, penalty 0.02", learned, patches, SPAMS, 0.02),
        compare("Patches, positive", cosines, patches, SPAMS, 0.1, positive=True),
        compare("Patches, half missing", cosines, patches, SPAMS, 0.05, row_weights=known),
        compare("Spike trains", *data.spike_trains(), SPAMS, 0.05),
        compare("1,024 noisy signals", *data.noisy_signals(), SPAMS, 0.02),
        *exact(args.device),
        compare("Weighted", *noisy, SPAMS | DESCENT, 0.02, weights=weights),
        compare("Elastic net", *noisy, SPAMS | DESCENT, 0.02, l2=0.1),
        compare(
            "Groups of 5",
            *data.noisy_signals(64, group=5),
            {"SPAMS": peers.spams_groups, "skglm": peers.skglm},
            0.05,
            groups=[5] * 100,
        ),
        compare(
            "Unmixing", *data.mixed_spectra(), SPAMS | {"SciPy": peers.scipy_nnls}, 0, positive=True
        ),
        *(
            compare("One noisy signal", *data.noisy_signals(1), {name: peer}, 0.02)
            for name, peer in (SPAMS | {"scikit-learn": peers.scikit_learn}).items()
        ),
    ]
    header = ["Work", "torchvi, ms", "Peer", "Peer, ms", "Ratio", "Accuracy of each"]
    harness.report(
        "lasso", [*header, "A faster peer that misses: ratio, accuracy"], rows, args.write
    )
    header = ["The first call ever, s", "The first in a later process, s"]
    harness.report("first_call", header, [first_calls()], args.write)


if __name__ == "__main__":
    main()
