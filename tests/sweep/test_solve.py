"""`tv.solve` on planted problems, changed in ways whose effect is known.

Each problem is an affine VI over x ≥ 0, with or without equality rows. Its solution is planted, and
the gradients follow in closed form from the active set. To run more of them and count:

    python -m tests.sweep.test_solve 200
"""

import itertools
import sys
import warnings
from collections import Counter

import pytest
import torch

import torchvi as tv
from torchvi import operators, problems, sets, solvers

BATCH, N, ROWS = 4, 10, 3
PATHS = ["affine", "closure", "sparse", "warm", "loose", "newton", "rows"]
# The changes that leave a problem as well conditioned as it was.
MILD = ["none", "f", "x", "permuted", "slack bound", "exact zeros", "duplicate row", "row"]
CHANGES = [*MILD, "column", "condition 1e4", "condition 1e8", "condition 1e12"]


def planted(change, rows, generator):
    """M, q, A and b in float64, the solution and its support."""

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    def extreme():
        return 1e8 if draw(()) > 0 else 1e-8

    digits = float(change.split("e")[-1]) if change.startswith("condition") else 1.0
    U, S = torch.linalg.qr(draw(N, N)).Q, draw(N, N)
    root = U * torch.logspace(0, -digits / 2, N, dtype=torch.float64)
    M, A = root @ (torch.eye(N) + (S - S.T) / 4) @ root.T, draw(rows, N)
    if change == "exact zeros":
        M, A = M.diag().diag() + (S - S.T).round(), A.round() + torch.eye(rows, N) / 2
    free = draw(BATCH, N) > (-9 if change.startswith("condition") else 0)
    free[:, : ROWS + 2] = True
    x, slack = (0.2 + draw(BATCH, N).abs()) * free, (0.2 + draw(BATCH, N).abs()) * ~free
    q = slack + draw(BATCH, rows) @ A - x @ M.T
    if change == "f":
        M, q = (factor := extreme()) * M, factor * q
    if change in ("x", "column"):
        units = torch.ones(N, dtype=torch.float64)
        units[: N if change == "x" else 1] = extreme()
        M, q, A, x = units[:, None] * M * units, q * units, A * units, x / units
    if change == "permuted":
        order = torch.randperm(N, generator=generator)
        M, q, A, x, free = M[order][:, order], q[:, order], A[:, order], x[:, order], free[:, order]
    if change == "row" and rows:
        A[0] *= extreme()
    return M, q, A, x @ A.T, free


def exact(M, q, A, b, free):
    """The solution on the planted support, differentiably. Scaling keeps the solve accurate."""
    d = M.detach().diag() ** -0.5
    e = 1 / (A.detach() * d).norm(dim=-1)
    top = torch.cat([d[:, None] * M * d, -(e[:, None] * A * d).T], 1)
    K = torch.cat([top, torch.nn.functional.pad(e[:, None] * A * d, (0, len(A)))])
    kept = torch.cat([free, free.new_ones(BATCH, len(A))], 1)
    K = torch.where(kept[:, :, None] & kept[:, None], K, torch.eye(len(K), dtype=K.dtype))
    return torch.linalg.solve(K, torch.cat([-q * d, b * e], 1) * kept)[:, :N] * d


def solve(path, change, M, q, A, b, near):
    domain = sets.Box(0, 1e6 * float(near.max())) if change == "slack bound" else sets.NonNegative()
    f = operators.Affine(M, q)
    if path == "closure":
        f = lambda x: x @ M.T + q  # noqa: E731
    if path == "sparse":
        f = operators.Affine(
            operators.Sparse(torch.ones(N, N).to_sparse()).with_values(M.flatten()), q
        )
    problem, init = problems.VI(f, domain), near * (1.01 if path == "warm" else 0)
    if path == "rows":
        if change == "duplicate row":
            A, b = torch.cat([A, A[:1]]), torch.cat([b, b[:, :1]], 1)
        problem = problems.StructuredVI([problems.Block(A, f, domain)], b)
    if path == "newton":
        return solvers.Newton(max_steps=200)(problem, init)
    return tv.solve(problem, init, max_steps=2000, rtol=1e-3 if path == "loose" else None)


def verdicts(path, change, dtype, seed):
    """For each sample: "right", "flagged" or "wrong"."""
    generator = torch.Generator().manual_seed(seed)
    *data, free = planted(change, ROWS * (path == "rows"), generator)
    data = [t.to(dtype).requires_grad_() for t in data]
    wide = [t.detach().double().requires_grad_() for t in data]
    expected = exact(*wide, free)
    # Rounding the data may have moved the solution off the planted support, or made f indefinite.
    valid = ((expected > 0) == free).all(-1) & (
        torch.linalg.cholesky_ex(wide[0] + wide[0].T).info == 0
    )
    if not valid.any():
        return []
    weights = torch.randn(BATCH, N, generator=generator).double() * valid[:, None]
    weights = weights / expected.detach().norm(dim=-1, keepdim=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tv.ConvergenceWarning)
        solution = solve(path, change, *data, expected.detach().abs().to(dtype))
        weights = weights * solution.converged[:, None]
        count = len(caught) - (not solution.converged.all())
        caught.clear()
        found = torch.autograd.grad(solution.x, data, weights.to(dtype), materialize_grads=True)
    warned = count > 0 or any(issubclass(w.category, tv.ConvergenceWarning) for w in caught)
    wanted = torch.autograd.grad(expected, wide, weights)
    limit = 0.1 if path == "loose" else 0.01
    gradients = all((a - b).norm() <= limit * b.norm() for a, b in zip(found, wanted, strict=True))
    answers = (solution.x - expected).norm(dim=-1) <= limit * expected.norm(dim=-1)
    return [
        "flagged" if not converged else "wrong" if not near or not (gradients or warned)
        else "flagged" if warned else "right"
        for converged, near in zip(solution.converged[valid], answers[valid], strict=True)
    ]  # fmt: skip


CASES = list(itertools.product(PATHS, CHANGES, [torch.float32, torch.float64]))


@pytest.mark.parametrize(
    ("path", "change", "dtype"),
    [pytest.param(*case, marks=[pytest.mark.slow] * (i % 5 > 0)) for i, case in enumerate(CASES)],
)
def test_answers_and_gradients_are_right_or_flagged(path, change, dtype):
    found = set(verdicts(path, change, dtype, seed=0))
    assert found == {"right"} if change in MILD else "wrong" not in found


@pytest.mark.parametrize("path", ["affine", "closure"])
@pytest.mark.slow
def test_kinks_that_conditioning_brings_within_the_error_of_x(path):
    torch.manual_seed(1)
    S, n = torch.randn(50, 50) / 50**0.5, 50
    M, q = 0.01 * torch.eye(n) + S - S.T, torch.randn(128, n)

    def gradient(M, q):
        f = operators.Affine(M, q) if path == "affine" else lambda x: x @ M.T + q
        x = tv.solve(problems.VI(f, sets.NonNegative()), M.new_zeros(n)).x
        return torch.autograd.grad((x * torch.linspace(-1, 1, n)).sum(), q)[0]

    expected = gradient(M.double(), q.double().requires_grad_())
    error = gradient(M, q.requires_grad_()) - expected
    assert (error.norm(dim=-1) <= 0.01 * expected.norm(dim=-1)).all()


if __name__ == "__main__":
    counts = Counter()
    for seed, case in zip(range(1, int(sys.argv[1]) + 1), itertools.cycle(CASES)):
        found = Counter(verdicts(*case, seed))
        counts += found + Counter({"false alarms": found["flagged"] * (case[1] in MILD)})
        if found["wrong"] or (found["flagged"] and case[1] in MILD):
            print(seed, *case, dict(found), flush=True)
    print(dict(counts))
