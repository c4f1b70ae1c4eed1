"""The small convex QPs of Maros and Mészáros: how many `tv.qp` gets right, beside its peers."""

import csv
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
import torch

from benchmarks.harness import data_folder, parser, report, timed
from torchvi import qp
from torchvi.operators.convert import as_operator

TOLERANCE, STEPS, RIGHT = 1e-6, 20_000, 1e-4


class Instance(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + r subject to lower ≤ Cx ≤ upper, whose last n rows are bounds."""

    P: sp.csc_matrix
    q: np.ndarray
    r: float
    C: sp.csr_matrix
    lower: np.ndarray
    upper: np.ndarray
    optimum: float

    def arguments(self):
        """The arguments of `qp`."""
        n = len(self.q)
        C, lower, upper = self.C[:-n], self.lower[:-n], self.upper[:-n]
        equal = lower == upper
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        G, h = sp.vstack([C[above], -C[below]]), np.concatenate([upper[above], -lower[below]])
        return self.P, self.q, G, h, C[equal], upper[equal], self.lower[-n:], self.upper[-n:]

    def error(self, x):
        """The objective's error or the worst row's violation, each over its size or over 1."""
        value, image = x @ (self.P @ x) / 2 + self.q @ x + self.r, self.C @ x
        nearest = image.clip(self.lower, self.upper)
        violation = abs(image - nearest) / np.maximum(abs(nearest), 1)
        return max(abs(value - self.optimum) / max(abs(self.optimum), 1), violation.max())


def optima(folder):
    with open(folder / "optimal_values.csv") as file:
        return {row["name"]: float(row["published_opt"]) for row in csv.DictReader(file)}


def load(folder, name):
    file = scipy.io.loadmat(folder / f"{name}.mat")
    q, r, lower, upper = (file[key].astype(float).ravel() for key in "qrlu")
    lower, upper = (np.where(abs(v) > 9e19, np.copysign(np.inf, v), v) for v in (lower, upper))
    P, C = sp.csc_matrix(file["P"], dtype=float), sp.csr_matrix(file["A"], dtype=float)
    return Instance(P, q, r[0], C, lower, upper, optima(folder)[name])


def by_torchvi(arguments, device):
    def moved(value):
        return (as_operator(value) if sp.issparse(value) else torch.tensor(value)).to(device)

    solution = qp(*(arguments if device == "cpu" else map(moved, arguments)), on_failure="ignore")
    return solution.x.cpu().numpy(), bool(solution.converged)


def by_osqp(instance):
    import osqp

    solver = osqp.OSQP()
    data = sp.triu(instance.P, format="csc"), instance.q, instance.C.tocsc(), *instance[4:6]
    solver.setup(
        *data, eps_abs=TOLERANCE, eps_rel=TOLERANCE, max_iter=STEPS, polishing=True, verbose=False
    )
    result = solver.solve(raise_error=False)
    return result.x, result.info.status == "solved"


def by_piqp(arguments, tolerance=TOLERANCE):
    import piqp

    P, q, G, h, A, b, lb, ub = arguments
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = tolerance
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tolerance
    solver.setup(P, q, A.tocsc(), b, G.tocsc(), None, h, lb, ub)
    status = solver.solve()
    return solver.result.x, status == piqp.PIQP_SOLVED


def by_clarabel(arguments, tolerance=TOLERANCE, sizes=()):
    import clarabel

    P, q, G, h, A, b, lb, ub = arguments
    eye, low, high = sp.eye(len(q), format="csr"), np.isfinite(lb), np.isfinite(ub)
    C = sp.vstack([A, -eye[low], eye[high], G], format="csc")
    sides = np.concatenate([b, -lb[low], ub[high], h])
    linear = len(sides) - len(b) - sum(sizes)
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(linear)]
    cones += map(clarabel.SecondOrderConeT, sizes)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    result = clarabel.DefaultSolver(sp.triu(P, format="csc"), q, C, sides, cones, settings).solve()
    return np.array(result.x), result.status == clarabel.SolverStatus.Solved


def main():
    flags, folder = parser(__doc__).parse_args(), data_folder() / "maros"
    instances = {name: load(folder, name) for name in optima(folder)}
    arguments = [instance.arguments() for instance in instances.values()]
    solvers = {
        "torchvi": (partial(by_torchvi, device=flags.device), arguments),
        "PIQP": (by_piqp, arguments),
        "Clarabel": (by_clarabel, arguments),
        "OSQP": (by_osqp, instances.values()),
    }
    rows = []
    for label, (solver, inputs) in solvers.items():
        times, right, wrongly = [], 0, 0
        for (name, instance), given in zip(instances.items(), inputs, strict=True):
            solver(given)  # Imports and compilation are not set-up.
            seconds, (x, converged) = timed(partial(solver, given), budget=0.2)
            error = instance.error(x)
            if not (error <= RIGHT and converged):
                print(f"{label}, {name}: error {error:.1e}, converged: {converged}")
            times.append(seconds)
            right += error <= RIGHT
            wrongly += converged and not error <= RIGHT
        timing = f"{1e3 * np.median(times):.3g} ms", f"{sum(times):.2f} s"
        rows.append([label, f"{right} of {len(instances)}", wrongly, *timing])
    header = ["Solver", "Right", "Wrongly called converged", "Median time", "Total time"]
    report("maros", header, rows, flags.write)


if __name__ == "__main__":
    main()
