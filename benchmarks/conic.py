"""Sparse programs and programs with cones, beside Moreau and PIQP.

Batches are timed forward and backward, with the loss ⟨w, x⟩ for a random w. torchvi's time includes
its set-up, and Moreau's does not. Errors are in the first sample, against Clarabel at 1e-10.
"""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch

from benchmarks import qp_programs
from benchmarks.harness import parser, report, timed
from benchmarks.maros import by_clarabel, by_piqp
from benchmarks.qp_layer import milliseconds
from benchmarks.qp_peers import stacked, standard
from torchvi import operators, qp


def control(states, inputs, steps, own):
    """`qp_programs.control` with sparse matrices. The gradient is wanted in q and in A's values."""
    data = qp_programs.control(1, states, inputs, steps).data
    P, A = (operators.Sparse(M.to_sparse()) for M in (data["P"], data["A"][0]))
    draw, values = qp_programs.normal(2), A.values
    if own:  # Each entry of the dynamics moves by some percent.
        values = values * (1 + 0.03 * draw(64, len(values)) * (values != -1))
    b = torch.nn.functional.pad(draw(64, states), (0, (steps - 1) * states))
    data |= {"P": P, "q": 0.1 * draw(64, A.shape[1]), "A": A.with_values(values), "b": b}
    return data, "A"


def portfolios(assets=50, factors=10):
    """The best expected return for a limit on the standard deviation, from a factor model."""
    draw, eye = qp_programs.normal(3), torch.eye(assets, dtype=torch.float64)
    root = torch.cat([0.1 * draw(factors, assets), eye * (0.1 + 0.05 * draw(assets).abs())])
    G, h = torch.cat([0 * eye[:1], -root]), eye.new_zeros(64, 1 + len(root))
    h[:, 0] = 0.08 + 0.02 * draw(64).abs()
    data = {"P": 0.0, "q": -0.05 - 0.03 * draw(64, assets), "G": G, "h": h, "lb": 0.0}
    return data | {"A": eye.sum(0, keepdim=True), "b": eye[0, :1], "cones": [len(G)]}, "G"


def grid(side=50):
    """The nearest image to a noisy one whose neighbouring pixels differ by at most 0.1."""
    step, eye = sp.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sp.eye(side)
    D, t = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)]), np.linspace(0, 6, side)
    y = np.outer(np.sin(t), np.cos(t)).ravel() + 0.3 * qp_programs.normal(4)(side**2).numpy()
    G, free = sp.vstack([D, -D], format="csr"), np.full(side**2, np.inf)
    P, h = sp.eye(side**2, format="csc"), np.full(G.shape[0], 0.1)
    return P, -y, G, h, G[:0], h[:0], -free, free


def entries(M):
    return M.values if isinstance(M, operators.Sparse) else M


def with_entries(M, values):
    return M.with_values(values) if isinstance(M, operators.Sparse) else values


def first_sample(data):
    """P, q, G, h, A and b as dense tensors, with the bounds as rows of G in front of the cones."""

    def first(name, value):
        if isinstance(value, operators.Sparse):
            return value.with_values(value.values.reshape(-1, len(value.rows))[0]).to_dense()
        return value[0] if name in "qhb" and value.ndim > 1 else value

    one = {name: first(name, value) for name, value in data.items() if name != "cones"}
    P, q, G, h, A, b = standard(one)
    conic = sum(data.get("cones", []))  # These programs have no other rows in G.
    return P, q, G.roll(-conic, 0), h.roll(-conic, 0), A, b


def with_torchvi(data, name, device):
    moved = {key: t.to(device) if hasattr(t, "to") else t for key, t in data.items()}

    def layer(q, values):
        given = {"q": q.to(device), name: with_entries(moved[name], values.to(device))}
        return qp(**moved | given).x.cpu()

    return layer


def with_moreau(data, name):
    import moreau
    from moreau.torch import Solver

    P, _, G, h, A, b = first_sample(data)
    (samples, n), sizes = data["q"].shape, data.get("cones", [])
    P, C, linear = P.to_sparse_csr(), torch.cat([A, G]).to_sparse_csr(), len(G) - sum(sizes)
    cones = moreau.Cones(num_zero_cones=len(A), num_nonneg_cones=linear, so_cone_dims=sizes)
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=samples)
    patterns = P.crow_indices(), P.col_indices(), C.crow_indices(), C.col_indices()
    solver = Solver(n, len(C), *patterns, cones, settings)
    sides = [data["b"], h[:linear], data["h"]] if sizes else [data["b"], h]
    side = stacked(sides, 1).expand(samples, len(b) + len(h)).contiguous()
    kept = ... if name == "A" else data["G"] != 0

    def layer(q, values):
        own = values[kept]
        count = own.shape[-1]
        parts = [own, C.values()[count:]] if name == "A" else [C.values()[:-count], own]
        whole = stacked(parts, 1)
        return solver.solve(P.values().expand(*whole.shape[:-1], -1).contiguous(), whole, q, side).x

    return layer


def forward_and_backward(layer, data, name):
    leaves = [t.detach().requires_grad_() for t in (data["q"], entries(data[name]))]
    x = layer(*leaves)
    return x.detach(), torch.autograd.grad(x, leaves, qp_programs.normal(1)(*x.shape))


def batch_row(data, name, device):
    P, q, G, h, A, b = (t.numpy() for t in first_sample(data))
    free, matrices = np.full(len(q), np.inf), [sp.csc_matrix(M) for M in (P, G, A)]
    arguments = matrices[0], q, matrices[1], h, matrices[2], b, -free, free
    exact = by_clarabel(arguments, 1e-10, data.get("cones", []))[0]
    results = []
    for layer in (with_torchvi(data, name, device), with_moreau(data, name)):
        work = partial(forward_and_backward, layer, data, name)
        results.append(timed(work, repeats=10, budget=2.0))
    (ours, (x, gradients)), (theirs, (their_x, their_gradients)) = results
    errors = [f"{abs(t[0].numpy() - exact).max():.0e}" for t in (x, their_x)]
    apart = (gradients[0] - their_gradients[0]).norm(dim=-1) / gradients[0].norm(dim=-1)
    times = [milliseconds(ours), "Moreau", milliseconds(theirs), f"{theirs / ours:.3g}"]
    return [*times, ", ".join(errors), f"{apart.median():.0e}"]


def grid_row():
    arguments = grid()
    exact, solvers = by_clarabel(arguments, 1e-10)[0], [partial(qp, *arguments)]
    solvers[0]()
    ours, solution = timed(solvers[0], repeats=10, budget=2.0)
    theirs, (x, _) = timed(partial(by_piqp, arguments, 1e-8), repeats=10, budget=2.0)
    errors = [f"{abs(t - exact).max():.0e}" for t in (solution.x.numpy(), x)]
    times = [milliseconds(ours), "PIQP", milliseconds(theirs), f"{theirs / ours:.3g}"]
    return [*times, ", ".join(errors), ""]


WORK = {
    "64 control problems, 12 states, 50 steps, shared dynamics": partial(control, 12, 4, 50, False),
    "The same with their own dynamics": partial(control, 12, 4, 50, True),
    "8 states, 60 steps, their own, some very unstable": partial(control, 8, 3, 60, True),
    "64 portfolios of 50 assets with a risk cone": portfolios,
}


def main():
    flags = parser(__doc__).parse_args()
    warnings.filterwarnings("ignore", module="moreau|benchmarks.conic")
    small = control(2, 1, 30, True)  # Imports and compilation are not set-up.
    for layer in (with_torchvi(*small, flags.device), with_moreau(*small)):
        forward_and_backward(layer, *small)
    rows = [[label, *batch_row(*draw(), flags.device)] for label, draw in WORK.items()]
    rows.append(["One program on a 50 × 50 grid, forward", *grid_row()])
    header = ["Work", "torchvi, ms", "Peer", "Its time, ms", "Peer over torchvi"]
    report(
        "conic", [*header, "Errors in x: torchvi, peer", "Gradients differ by"], rows, flags.write
    )


if __name__ == "__main__":
    main()
