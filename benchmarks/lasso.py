"""`tv.lasso` beside spgl1, SPAMS and scikit-learn: python -m benchmarks.lasso."""

import subprocess
import sys
import warnings

import numpy as np
import torch

import torchvi as tv
from benchmarks import harness

PENALTY, GAP, ERROR = 0.02, 1e-5, 1e-3


def exact_signals(count=256, m=720, n=2560, nonzeros=80):
    """Dong, Ke, He and Qin's largest size: Gaussian A, and nonzeros uniform on [-2, 2]."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n), dtype=np.float32)
    x = np.zeros((count, n), dtype=np.float32)
    for row in x:
        row[rng.choice(n, nonzeros, replace=False)] = rng.uniform(-2, 2, nonzeros)
    return A, x, x @ A.T


def noisy_signals(count=1024, m=250, n=500):
    """Unit Gaussian columns, a tenth of the entries N(0, 1), and noise at 40 dB."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    A /= np.linalg.norm(A, axis=0)
    y = (rng.standard_normal((count, n)) * (rng.random((count, n)) < 0.1)) @ A.T
    y += 0.01 * y.std(-1, keepdims=True) * rng.standard_normal(y.shape)
    return A.astype(np.float32), y.astype(np.float32)


def worst_error(x, truth):
    return (np.linalg.norm(x - truth, axis=-1) / np.linalg.norm(truth, axis=-1)).max()


def worst_gap(A, y, x):
    """The largest duality gap relative to ½‖y‖², in float64."""
    A, y, x = (np.asarray(t, dtype=np.float64) for t in (A, y, x))
    r = y - x @ A.T
    dual = r * np.minimum(1, PENALTY / np.abs(r @ A).max(-1, keepdims=True))
    primal = (r**2).sum(-1) / 2 + PENALTY * np.abs(x).sum(-1)
    return ((primal - (dual * (y - dual / 2)).sum(-1)) / ((y**2).sum(-1) / 2)).max()


def with_torchvi(A, y, device, rtol, **level):
    A, y = (torch.from_numpy(t).to(device) for t in (A, y))
    level = {name: torch.as_tensor(value, device=device) for name, value in level.items()}
    return tv.lasso(A, y, rtol=rtol, **level).x.cpu().numpy()


def with_spgl1(A, y, radius):
    import spgl1

    return np.stack(
        [spgl1.spg_lasso(A, b, tau, opt_tol=1e-4)[0] for b, tau in zip(y, radius, strict=True)]
    )


def with_spams(A, y, levels, mode):
    """SPAMS takes one level for all signals, so each signal is scaled to make its level 1."""
    import spams

    unit = np.reshape(levels, (-1, 1)).astype(A.dtype)
    codes = spams.lasso(
        np.asfortranarray((y / unit).T), D=np.asfortranarray(A), lambda1=1.0, mode=mode
    )
    return codes.toarray().T * unit


def with_sklearn(A, y):
    from sklearn.linear_model import Lasso

    # Its objective is ours divided by the number of rows, and its gap is relative to ‖y‖².
    A, y = A.astype(np.float64), y.astype(np.float64)
    model = Lasso(
        PENALTY / len(A), fit_intercept=False, precompute=A.T @ A, tol=GAP / 2, max_iter=10**5
    )
    return model.fit(A, y.T).coef_.reshape(len(y), -1)


def compare(title, contenders, accuracy, limit):
    """Rows for one piece of work. The first contender is torchvi."""
    rows, ours = [], None
    for name, work in contenders.items():
        seconds, x = harness.timed(work, repeats=5, budget=3.0)
        ours, reached = ours or seconds, accuracy(x)
        note = "" if reached <= limit else " (misses)"
        rows.append(
            [
                title if not rows else "",
                name,
                f"{seconds:.3f}",
                f"{seconds / ours:.2f}",
                f"{reached:.1e}{note}",
            ]
        )
    return rows


def recovery(count, device):
    A, truth, y = exact_signals(count)
    radius = np.abs(truth).sum(-1)
    contenders = {
        "torchvi": lambda: with_torchvi(A, y, device, 2e-4, radius=radius),
        "spgl1": lambda: with_spgl1(A, y, radius),
        "SPAMS": lambda: with_spams(A, y, radius, mode=0),
    }
    return compare(
        f"Radius, {count} × (720 × 2560)", contenders, lambda x: worst_error(x, truth), ERROR
    )


def penalised(count, device):
    A, y = noisy_signals(count)
    contenders = {
        "torchvi": lambda: with_torchvi(A, y, device, GAP, penalty=PENALTY),
        "scikit-learn": lambda: with_sklearn(A, y),
        "SPAMS": lambda: with_spams(A, y, PENALTY, mode=2),
    }
    return compare(
        f"Penalty, {count:,} × (250 × 500)", contenders, lambda x: worst_gap(A, y, x), GAP
    )


def main():
    flags = harness.parser(__doc__)
    flags.add_argument("--memory", action="store_true", help="only print torchvi's peak, in MB")
    args = flags.parse_args()
    if args.memory:
        A, truth, y = exact_signals()
        with_torchvi(A, y, args.device, 2e-4, radius=np.abs(truth).sum(-1))
        print(f"{harness.peak_megabytes():.0f}")
        return
    warnings.simplefilter("ignore")  # Accuracy is checked here, for every contender alike.
    rows = recovery(256, args.device) + penalised(1024, args.device) + penalised(1, args.device)
    command = [sys.executable, "-m", "benchmarks.lasso", "--memory", "--device", args.device]
    rows[0][1] += f" (peak {subprocess.check_output(command, text=True).strip()} MB)"
    header = ["Work", "Solver", "Seconds", "× torchvi", "Worst error or gap"]
    harness.report("lasso", header, rows, args.write)


if __name__ == "__main__":
    main()
