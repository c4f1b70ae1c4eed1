"""The peers of the LASSO benchmark, each called in its fastest way.

Each takes A and y with samples as rows, and the arguments of `tv.lasso`, and gives x.
"""

import numpy as np


def spams(A, y, penalty, *, weights=None, positive=False, l2=0.0, row_weights=None):
    """The homotopy in mode 2, which is far faster than modes 0 and 1."""
    import spams

    signals, settings = np.asfortranarray(y.T), {"lambda1": penalty, "mode": 2, "pos": positive}
    # Dividing the columns by the weights is faster than lassoWeighted.
    D = np.asfortranarray(A if weights is None else (A / weights).astype(A.dtype))
    if row_weights is None:
        longest = A.shape[1] if l2 else -1  # By default its path ends at as many columns as rows.
        x = spams.lasso(signals, D=D, lambda2=l2, L=longest, **settings).toarray().T
    else:
        # It multiplies the penalty by the share of known pixels, which is the same for all here.
        settings["lambda1"] /= float(row_weights.mean())
        mask = np.asfortranarray(row_weights.T > 0)
        x = spams.lassoMask(signals, D, mask, **settings).toarray().T
    return x if weights is None else x / weights


def spams_groups(A, y, penalty, *, groups):
    import spams

    start = np.zeros((A.shape[1], len(y)), A.dtype, order="F")
    model = {"loss": "square", "regul": "group-lasso-l2", "size_group": groups[0]}
    solver = {"tol": 2e-5, "it0": 20, "max_it": 2000, "compute_gram": True}
    signals, D = np.asfortranarray(y.T), np.asfortranarray(A)
    return spams.fistaFlat(signals, D, start, lambda1=penalty, **model, **solver).T


def scikit_learn(A, y, penalty, *, weights=None, l2=0.0):
    """Coordinate descent. Its objective is ours over the number of rows."""
    from sklearn.linear_model import ElasticNet

    A = A if weights is None else (A / weights).astype(A.dtype)
    model = ElasticNet(
        (penalty + l2) / len(A),
        l1_ratio=penalty / (penalty + l2),
        fit_intercept=False,
        precompute=len(y) > 1,
        tol=5e-6,  # Its gap is relative to ‖y‖².
        max_iter=10**5,
    )
    x = model.fit(A, y.T).coef_.reshape(len(y), -1)
    return x if weights is None else x / weights


def skglm(A, y, penalty, *, weights=None, l2=0.0, groups=None):
    """Its solvers, without the estimators' checks of input."""
    from skglm import datafits, penalties, solvers
    from skglm.utils.data import grp_converter

    A, (m, n) = np.asfortranarray(A, np.float64), A.shape
    settings = {"tol": 1e-5 * penalty / m, "fit_intercept": False, "max_iter": 200}
    if groups is not None:
        members, starts = grp_converter(groups[0], n)
        fit, solver = datafits.QuadraticGroup(starts, members), solvers.GroupBCD(**settings)
        norm = penalties.WeightedGroupL2(penalty / m, np.ones(len(groups)), starts, members)
    else:
        fit, solver = datafits.Quadratic(), solvers.AndersonCD(**settings)
        if weights is None:
            norm = penalties.L1_plus_L2((penalty + l2) / m, penalty / (penalty + l2))
        else:
            norm = penalties.WeightedL1(penalty / m, weights.astype(np.float64))
    return np.stack([solver.solve(A, b, fit, norm)[0] for b in y.astype(np.float64)])


def scipy_nnls(A, y, penalty, *, positive):
    from scipy.optimize import nnls

    q, r = np.linalg.qr(A.astype(np.float64))  # Each problem then has only n rows.
    return np.stack([nnls(r, b)[0] for b in y @ q])
