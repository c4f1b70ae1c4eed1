"""`tv.lasso` on a sparse design and on joint signals, beside scikit-learn and skglm.

Every method reaches a duality gap of 1e-8 · ½‖y‖² in float64, from a SciPy matrix in compressed
columns or a NumPy array. A peer is warm, skips its checks of input where it can, and gets the
loosest tolerance of a grid that reaches the gap.
"""

import warnings

import numpy as np
import scipy.sparse

import torchvi as tv
from benchmarks import harness

GAP, ROWS, COLUMNS, NONZEROS = 1e-8, 5_000, 50_000, 500_000


def word_counts(random, unit_columns):
    """Counts of words with Zipf's frequencies, and a y that 200 of them explain."""
    frequencies = random.permutation(1 / (np.arange(COLUMNS) + 10))
    frequencies /= frequencies.sum()
    draws = int(1.07 * NONZEROS)  # Some fall on one entry.
    places = random.integers(ROWS, size=draws), random.choice(COLUMNS, draws, p=frequencies)
    A = scipy.sparse.csc_matrix((np.ones(draws), places), (ROWS, COLUMNS))
    if unit_columns:
        A.data /= np.repeat(scipy.sparse.linalg.norm(A, axis=0), np.diff(A.indptr))
    x = np.zeros(COLUMNS)
    x[random.choice(COLUMNS, 200, replace=False, p=frequencies)] = random.normal(size=200)
    y = A @ x
    return A, y + 0.1 * y.std() * random.normal(size=ROWS)


def joint_signals(random):
    A = np.asfortranarray(random.normal(size=(500, 5000)) / 500**0.5)
    return A, random.normal(size=(20, 50)) @ A[:, :50].T + 0.05 * random.normal(size=(20, 500))


def gap(A, y, x, penalty):
    """The duality gap over ½‖y‖². Signals are rows."""
    y, x = np.atleast_2d(y, x)
    r = y - (A @ x.T).T
    dual = r * min(1, penalty / np.linalg.norm(A.T @ r.T, axis=1).max())
    primal = np.vdot(r, r) / 2 + penalty * np.linalg.norm(x, axis=0).sum()
    return (primal - np.vdot(dual, y - dual / 2)) / (np.vdot(y, y) / 2)


def ours(A, y, penalties):
    return tv.lasso(A, y, penalty=penalties, joint=y.ndim == 2, on_failure="raise").x.numpy()


def scikit_learn(A, y, penalties, _):
    """Its path function is `Lasso` and `MultiTaskLasso` without the estimators' overhead."""
    from sklearn.linear_model import lasso_path

    settings = {"tol": GAP / 2, "max_iter": 10**5, "copy_X": False, "check_input": False}
    return lasso_path(A, y.T, alphas=penalties / A.shape[0], precompute=False, **settings)[
        1
    ].transpose(-1, *range(y.ndim))


def skglm(A, y, penalties, tolerance):
    from skglm import datafits, solvers
    from skglm.penalties import L1, L2_1

    joint, x, found = y.ndim == 2, np.zeros((A.shape[1], *y.shape[:-1])), []
    y = np.asfortranarray(y.T)
    for alpha in penalties / A.shape[0]:
        settings = {"tol": tolerance * alpha, "fit_intercept": False, "max_iter": 200}
        if joint:
            method = solvers.MultiTaskBCD(**settings), datafits.QuadraticMultiTask(), L2_1(alpha)
        else:
            method = solvers.AndersonCD(**settings), datafits.Quadratic(), L1(alpha)
        x = method[0].solve(A, y, *method[1:], x.copy(), A @ x)[0]
        found.append(x.T)
    return found


def row(name, A, y, fractions):
    penalties = np.linalg.norm(A.T @ np.atleast_2d(y).T, axis=1).max() * np.array(fractions)

    def accurate(found):
        return all(gap(A, y, x, p) <= 1.01 * GAP for x, p in zip(found, penalties, strict=True))

    def timed(method, tolerances):
        for tolerance in tolerances:
            time, found = harness.timed(lambda t=tolerance: method(A, y, penalties, t), 5, 1.5)
            if accurate(found):
                return time
        return np.inf

    ours(A, y, penalties[:1])
    skglm(A, y, penalties[:1], 1e-1)
    time, found = harness.timed(lambda: ours(A, y, penalties), 5, 1.5)
    assert accurate(found)
    peers = timed(scikit_learn, [None]), timed(skglm, [1e-6, 1e-7, 1e-8, 1e-9])
    used = np.atleast_2d(found[-1]).any(0).sum()
    return [name, used, *(f"{1e3 * t:.0f}" for t in (time, *peers)), f"{min(peers) / time:.2f} ×"]


def main():
    flags = harness.parser(__doc__).parse_args()
    warnings.filterwarnings("ignore", module="skglm|numba")
    rows, path = [], np.geomspace(1, 0.01, 30)
    for name, unit_columns in (("Word counts", False), ("With unit columns", True)):
        A, y = word_counts(np.random.default_rng(0), unit_columns)
        rows += [row(f"{name}, {f:g} of the largest penalty", A, y, [f]) for f in (0.1, 0.01)]
        rows.append(row(f"{name}, a path of 30 down to 0.01", A, y, path))
    A, Y = joint_signals(np.random.default_rng(0))
    rows += [row(f"20 joint signals, 500 × 5,000, {f:g}", A, Y, [f]) for f in (0.1, 0.02)]
    header = ["Work", "Support", "`tv.lasso`, ms", "scikit-learn, ms", "skglm, ms", "Our speed"]
    harness.report("sparse_designs", header, rows, flags.write)


if __name__ == "__main__":
    main()
