"""QPs that share P and A, forward and backward, beside qpth, cvxpylayers and Moreau.

Each is min ½xᵀPx + qᵀx with Ax = b and x ≥ 0. The gradient is that of ⟨w, x⟩ in q.
"""

import warnings
from functools import partial

import scipy.sparse as sp
import torch

from benchmarks.harness import parser, report, timed
from torchvi import qp

# The unknowns, and the samples.
SIZES = [(100, 128), (500, 128), (10, 1)]
X_ERROR, GRADIENT_ERROR = 1e-4, 1e-3


def draw(n, samples):
    generator, p = torch.Generator().manual_seed(0), 3 * n // 10
    M, A, q, inside, w = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in [(n, n), (p, n), (samples, n), (samples, n), (samples, n)]
    )
    return M @ M.T / n + 0.1 * torch.eye(n), q, A, inside.abs() @ A.T, w


def exact(P, q, A, b, w):
    """x and the gradient by linear algebra on the free variables, proved right by their signs."""
    answers, p = [], len(A)
    for free, q_i, b_i, w_i in zip(qp(P, q, A=A, b=b, lb=0.0).x > 0, q, b, w, strict=True):
        top = torch.cat([P[free][:, free], A[:, free].T], 1)
        K = torch.cat([top, torch.cat([A[:, free], A.new_zeros(p, p)], 1)])
        sides = torch.stack([torch.cat([-q_i[free], b_i]), torch.cat([-w_i[free], 0 * b_i])], 1)
        solved, answer = torch.linalg.solve(K, sides), P.new_zeros(len(P), 2)
        answer[free] = solved[:-p]
        pull = P @ answer[:, 0] + q_i + A.T @ solved[-p:, 0]
        assert (answer[free, 0] > 0).all()
        assert (pull[~free] > 0).all()
        answers.append(answer)
    return torch.stack(answers).unbind(-1)


def with_torchvi(P, q, A, b, device, dtype, rtol):
    P, q, A, b = (t.to(device, dtype) for t in (P, q, A, b))
    return qp(P, q, A=A, b=b, lb=0.0, rtol=rtol).x.to("cpu", torch.float64)


def apart(P, q, A, b, device):
    return with_torchvi(P.expand(len(q), -1, -1), q, A, b, device, torch.float64, 1e-6)


def with_qpth(P, q, A, b):
    from qpth.qp import QPFunction

    return QPFunction(verbose=-1)(P, q, -torch.eye(len(P)).to(P), P.new_zeros(len(P)), A, b)


def with_cvxpylayers(P, q, A, b):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, slope, side = cp.Variable(len(P)), cp.Parameter(len(P)), cp.Parameter(len(A))
    objective = cp.sum_squares(torch.linalg.cholesky(P).T.numpy() @ x) / 2 + slope @ x
    problem = cp.Problem(cp.Minimize(objective), [A.numpy() @ x == side, x >= 0])
    return CvxpyLayer(problem, [slope, side], [x])(q, b, solver_args={"eps": 1e-7})[0]


def with_moreau(P, q, A, b, method):
    import moreau
    from moreau.torch import Solver

    (p, n), samples = A.shape, len(q)
    matrices = sp.csr_matrix(P.numpy()), sp.vstack([A.numpy(), -sp.eye(n)], format="csr")
    patterns = [torch.tensor(t).long() for M in matrices for t in (M.indptr, M.indices)]
    cones = moreau.Cones(num_zero_cones=p, num_nonneg_cones=n)
    settings = moreau.Settings(solver=method, device="cpu", batch_size=samples, max_iter=10 * n)
    sides = torch.cat([b, b.new_zeros(samples, n)], 1)
    solver = Solver(n, p + n, *patterns, cones, settings)
    return solver.solve(*(torch.tensor(M.data) for M in matrices), q, sides).x


def forward_and_backward(solver, P, q, A, b, w):
    q = q.clone().requires_grad_()
    x = solver(P, q, A, b)
    return x.detach(), torch.autograd.grad((x * w).sum(), q)[0]


def measure(solver, data, truth):
    """The time, and the worst errors in x and in the gradient."""
    work = partial(forward_and_backward, solver, *data)
    seconds, (x, gradient) = timed(work, repeats=20, budget=3.0)
    true_x, true_gradient = truth
    relative = (gradient - true_gradient).norm(dim=-1) / true_gradient.norm(dim=-1)
    return seconds, (x - true_x).abs().max(), relative.max()


def main():
    flags = parser(__doc__)
    flags.add_argument("--sizes", type=int, nargs="+", help="run only these numbers of unknowns")
    flags = flags.parse_args()
    warnings.filterwarnings("ignore", module="qpth|cvxpy|moreau")
    ours = partial(with_torchvi, device=flags.device)
    solvers = {
        "torchvi": partial(ours, dtype=torch.float64, rtol=1e-5),
        "torchvi, float32": partial(ours, dtype=torch.float32, rtol=3e-6),
        "torchvi, a P for each sample": partial(apart, device=flags.device),
        "Moreau, active set": partial(with_moreau, method="active_set"),
        "Moreau, interior point": partial(with_moreau, method="ipm"),
        "qpth": with_qpth,
        "cvxpylayers": with_cvxpylayers,
    }
    for solver in solvers.values():  # Imports are not set-up.
        forward_and_backward(solver, *draw(10, 8))
    rows = []
    for n, samples in SIZES:
        if flags.sizes and n not in flags.sizes:
            continue
        data, base = draw(n, samples), None
        truth = exact(*data)
        for name, solver in solvers.items():
            seconds, *errors = measure(solver, data, truth)
            base = base or seconds
            shown = [
                f"{error:.0e}" + ("" if error <= most else " (missed)")
                for error, most in zip(errors, (X_ERROR, GRADIENT_ERROR), strict=True)
            ]
            rows.append(
                [f"{samples} × {n}", name, f"{seconds:.3g} s", f"{seconds / base:.3g}", *shown]
            )
    header = ["Samples × n", "Solver", "Time", "Over torchvi's", "Error in x", "In the gradient"]
    report("qp_layer", header, rows, flags.write)


if __name__ == "__main__":
    main()
