"""Thousands of degenerate and badly scaled problems: no status may be false.

Each problem is built backward from its answer, so the check owes nothing to the library.
"""

import pytest
import torch

import torchvi as tv
from torchvi import Status, operators, sets, solvers
from torchvi.problems import VI, Block, SplitFeasibility, StructuredVI

pytestmark = pytest.mark.usefixtures("float64")
COUNT, N, M = 200, 5, 3
METHODS = {
    "solve": tv.solve,
    "ProjSM": lambda problem, **options: solvers.ProjSM(**options)(problem),
    "Extragradient": lambda problem, **options: solvers.Extragradient(**options)(problem),
}
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
each_method = pytest.mark.parametrize("method", METHODS)


def some(*shape, share=0.3):
    """Gaussian entries, of which about `share` are exactly zero."""
    return torch.randn(COUNT, *shape) * (torch.rand(COUNT, *shape) > share)


def units():
    """A power of two between 1e-6 and 1e6 for each sample, so that scaling by it is exact."""
    return 2.0 ** torch.randint(-20, 21, (COUNT, 1))


def apply(matrix, x):
    return (matrix @ x.unsqueeze(-1)).squeeze(-1)


def monotone():
    """Strongly monotone, with a skew part. Its least eigenvalue is at least ¼."""
    root, skew = some(N, 2), some(N, N)
    return root @ root.mT + skew - skew.mT + torch.eye(N) / 4


def constraints():
    """With zero rows, zero columns and repeated rows among them."""
    A = some(M, N) * (some(M, 1, share=0.1) != 0)
    A[::4, 1] = A[::4, 0]
    return A


def complementary():
    """x ≥ 0 and s ≥ 0 with ⟨x, s⟩ = 0. Both are often zero, and so is all of x."""
    v = some(N) * (some(1, share=0.1) != 0)
    return v.relu(), (-v).relu()


def limits(dtype):
    return {"max_steps": 300, "on_failure": "ignore"}, 3e-3 if dtype == torch.float32 else 1e-5


def check(solution, x, expected, size, tolerance, least):
    allowed = torch.tensor([Status.CONVERGED, Status.MAX_STEPS, Status.INACCURATE])
    assert torch.isin(solution.status, allowed).all()
    error = (x - expected).norm(dim=-1)
    assert (error <= tolerance * size)[solution.converged].all()
    assert solution.converged.double().mean() >= least


@each_dtype
@each_method
def test_complementarity_problems(method, dtype):
    (x, s), K, length, force = complementary(), monotone(), units(), units()
    q, (options, tolerance) = s - apply(K, x), limits(dtype)
    f = operators.Affine((K * (force / length)[..., None]).to(dtype), (q * force).to(dtype))
    solution = METHODS[method](VI(f, sets.NonNegative()), **options)
    size = x.norm(dim=-1) + q.norm(dim=-1)
    check(solution, solution.x / length, x, size, tolerance, 0.9 if method == "solve" else 0.2)


@each_dtype
@each_method
def test_problems_with_degenerate_constraints(method, dtype):
    (x, s), K, A, (options, tolerance) = complementary(), monotone(), constraints(), limits(dtype)
    length, force, row = units(), units(), units()
    q = s + apply(A.mT, some(M)) - apply(K, x)
    f = operators.Affine((K * (force / length)[..., None]).to(dtype), (q * force).to(dtype))
    block = Block((A * (row / length)[..., None]).to(dtype), f, sets.NonNegative())
    solution = METHODS[method](StructuredVI([block], (apply(A, x) * row).to(dtype)), **options)
    size = x.norm(dim=-1) + q.norm(dim=-1)
    check(solution, solution.x / length, x, size, tolerance, 0.7 if method == "solve" else 0.1)


@each_dtype
@each_method
@pytest.mark.parametrize("kind", ["structured", "split"])
def test_a_large_row_excuses_no_violation_of_a_small_one(kind, method, dtype):
    A, x, (options, tolerance) = constraints(), torch.rand(COUNT, N), limits(dtype)
    rows = torch.cat([units() for _ in range(M)], -1)
    given, b = (A * rows[..., None]).to(dtype), (apply(A, x) * rows).to(dtype)
    if kind == "split":
        problem = SplitFeasibility(given, sets.NonNegative(), sets.Point(b))
    else:
        problem = StructuredVI([Block(given, lambda x: x, sets.NonNegative())], b)
    solution = METHODS[method](problem, **options)
    least = 0.9 if method == "solve" else 0.02
    check(solution, apply(A, solution.x.double()), apply(A, x), x.norm(dim=-1), tolerance, least)


@each_dtype
@each_method
def test_infeasible_problems_never_converge(method, dtype):
    A, y, (options, _) = constraints(), torch.randn(COUNT, M), limits(dtype)
    y = y / y.norm(dim=-1, keepdim=True)
    # Farkas: Aᵀy ≤ 0 and ⟨b, y⟩ = 1, so no x ≥ 0 has Ax = b.
    A = A - y[..., None] * (apply(A.mT, y) + 0.1 + torch.rand(COUNT, N))[:, None]
    b, length, row = some(M), units(), units()
    b = b + (1 - (b * y).sum(-1, keepdim=True)) * y
    f = operators.Affine(monotone().to(dtype), (some(N) * length).to(dtype))
    block = Block((A * (row / length)[..., None]).to(dtype), f, sets.NonNegative())
    status = METHODS[method](StructuredVI([block], (b * row).to(dtype)), **options).status
    assert ((status == Status.INFEASIBLE) | (status == Status.MAX_STEPS)).all()
    if method == "solve":
        assert (status == Status.INFEASIBLE).double().mean() > 0.9


@each_dtype
@pytest.mark.parametrize("method", [*METHODS, "DescentADM"])
@pytest.mark.parametrize(
    "domain",
    [
        sets.Simplex(),
        sets.Box(-1, 1),
        sets.CappedSimplex(1.5),
        sets.Product([sets.Box(-1, 1), sets.Ball(1.0)], [2, 3]),
    ],
    ids=repr,
)
def test_a_masked_score_excuses_no_error_in_the_others(method, domain, dtype):
    scores, weights = torch.randn(2, 50, N, dtype=dtype)
    scores[:, 0] = -1e9
    scores.requires_grad_()
    solve = METHODS.get(method) or solvers.DescentADM()
    x = solve(VI(operators.Affine(torch.eye(N, dtype=dtype), -scores), domain)).x
    found, expected = (
        (z, *torch.autograd.grad((z * weights).sum(), scores)) for z in (x, domain(scores))
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=limits(dtype)[1])


@each_dtype
@pytest.mark.parametrize("form", ["radius", "penalty", "noise"])
def test_lassos(form, dtype):
    A, r, (options, tolerance) = constraints(), some(M, share=0.1), limits(dtype)
    # Three columns are turned and scaled so that ⟨aⱼ, r⟩ = 1, and the rest so that it is less.
    along = apply(A.mT, r)
    active = (torch.arange(N) < 3) & (along.abs() > 0.2)
    A = A * torch.where(active, 1 / along, 1 / (1 + along.abs()))[:, None].nan_to_num()
    x = some(N).abs() * active
    y, a, b = apply(A, x) + r, units(), units()
    level = {
        "radius": x.sum(-1) * (b / a)[:, 0],
        "penalty": (a * b)[:, 0],
        "noise": r.norm(dim=-1) * b[:, 0],
    }
    given = (A * a[..., None]).to(dtype), (y * b).to(dtype)
    solution = tv.lasso(*given, **{form: level[form].to(dtype)}, **options)
    found = apply(A, solution.x * a / b)  # Ax is unique, even where x is not.
    check(solution, found, apply(A, x), y.norm(dim=-1), tolerance, 0.98)
