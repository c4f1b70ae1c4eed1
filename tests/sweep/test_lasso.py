"""`tv.lasso` under changes whose effect is known, on every path, with all its gradients.

Each problem is built backward from its answer, and its gradients come from the optimality
conditions by autograd. `python -m tests.sweep.test_lasso 3000` runs more cases and counts them.
"""

import collections
import random
import sys
import warnings
from unittest.mock import patch

import mpmath
import pytest
import torch

import torchvi as tv
from torchvi.solvers.lasso.working_set.method import WorkingSet

FORMS = ["penalty", "radius", "noise"]
PATHS = ["compiled", "tensors", "sparse", "warm", "warm tensors", "working set"]
CHANGES = [
    "none", "x", "A", "objective", "row", "column", "permute", "repeat a row", "slack column",
    "tied column", "loose", "exact fit", "conditioning",
]  # fmt: skip
SUPPORT = 3


def built(form, positive, ridge, free):
    """The arguments of a well-conditioned problem, which float32 holds exactly, and its signs."""
    m, n = random.choice([(9, 6), (8, 8), (7, 14)])
    A, r, rows = torch.randn(m, n).double(), torch.randn(m).double(), 0.5 + torch.rand(m).double()
    A[:, :SUPPORT] = 2 * torch.linalg.qr(A[:, :SUPPORT]).Q
    signs = torch.ones(n) if positive else torch.randn(n).sign()
    signs = (signs * (torch.arange(n) < SUPPORT)).double()
    x, weights, l2 = signs * (1 + torch.rand(n)), 0.5 + torch.rand(n).double(), 0.2 * ridge
    weights[0] *= not free
    # Move r until the support's correlations are at their bounds, and raise the others' bounds.
    S = A[:, :SUPPORT]
    wanted = (0.4 * weights * signs + l2 * x)[:SUPPORT]
    r = 0.3 * r + S @ torch.linalg.solve(S.T * rows @ S, wanted - S.T @ (0.3 * rows * r))
    weights[SUPPORT:] += (A.T @ (rows * r)).abs()[SUPPORT:] / 0.4
    level = {"penalty": 0.4, "radius": weights @ x.abs(), "noise": (rows @ r**2).sqrt()}[form]
    given = {"A": A, "y": A @ x + r, form: level, "weights": weights, "row_weights": rows}
    given |= {"l2": l2} if ridge else {}
    return {name: torch.as_tensor(value).float().double() for name, value in given.items()}, signs


def by_conditions(form, signs, A, y, weights, row_weights, l2=0.0, **level):
    """x, from the linear equations of its support and the equation of its level."""
    S, s, level = A[:, :SUPPORT], (weights * signs)[:SUPPORT], level[form]
    H = S.T * row_weights @ S + l2 * torch.eye(SUPPORT, dtype=A.dtype)
    fit, d = torch.linalg.solve(H, torch.stack([S.T @ (row_weights * y), s], 1)).T
    if form == "radius":
        level = (s @ fit - level) / (s @ d)
    if form == "noise":
        level = ((level**2 - row_weights @ (y - S @ fit) ** 2) / (s @ d)).sqrt()
    return torch.nn.functional.pad(fit - level * d, (0, len(signs) - SUPPORT))


def changed(change, form, given):
    """The changed arguments, and the map from their answer to that of the `given` ones."""
    new, (m, n) = dict(given), given["A"].shape
    A, y, weights, rows = (given[name] for name in ("A", "y", "weights", "row_weights"))
    c, back = 2.0 ** random.choice([-27, -13, 13, 27]), lambda x: x

    def scale(**powers):
        new.update({name: new[name] * c**power for name, power in powers.items() if name in new})

    if change == "x":
        scale(y=1, **{form: 1})
        return new, lambda x: x / c
    if change == "A":
        scale(A=1, penalty=1, radius=-1, l2=2)
        return new, lambda x: x * c
    if change == "objective":
        scale(row_weights=1, penalty=1, noise=0.5, l2=1)
    if change == "row":
        factors = torch.ones(m).double().index_fill(0, torch.tensor(random.randrange(m)), c)
        new.update(A=A * factors[:, None], y=y * factors, row_weights=rows / factors**2)
    if change == "column":
        factors = torch.ones(n).double().index_fill(0, torch.tensor(random.randrange(5)), c)
        new.update(A=A * factors, weights=weights * factors)
        return new, lambda x: x * factors
    if change == "permute":
        down, across = torch.randperm(m), torch.randperm(n)
        new.update(A=A[down][:, across], y=y[down], row_weights=rows[down], weights=weights[across])
        return new, lambda x: x[across.argsort()]
    if change == "repeat a row":
        index = torch.tensor([*range(m), 0])
        new.update(A=A[index], y=y[index], row_weights=rows[index] / (1 + (index == 0)))
    if change in ("slack column", "tied column"):
        # A copy of a column in use is slack at four times its weight, and ties at the same.
        extra = weights[1:2] * (4 if change == "slack column" else 1)
        new.update(A=torch.cat([A, A[:, 1:2]], 1), weights=torch.cat([weights, extra]))
        return new, lambda x: x[:n].index_add(0, torch.tensor([1]), x[n:])
    return new, back


def known_change(change, form):
    """The arguments to differentiate, and functions of them: the call's and the right answer."""
    positive, free = random.random() < 0.3, random.random() < 0.3
    ridge = form != "noise" and change not in ("column", "tied column") and random.random() < 0.3
    given, signs = built(form, positive, ridge, free)

    def call(given):
        arguments, back = changed(change, form, given)
        loose = {"rtol": 1e-3} if change == "loose" else {}
        return {**arguments, "positive": positive, **loose}, back

    return given, call, lambda given: by_conditions(form, signs, **given), True


def exact_fit(form, digits):
    """A square system with the condition number 10^digits, whose norm plays no part.

    If it is well conditioned, half of x is exactly zero. The answer comes from 50 digits.
    """
    n = 6
    U, V = torch.linalg.qr(torch.randn(2, n, n).double()).Q
    A, x = U * torch.logspace(0, -digits, n).double() @ V, 1 + torch.rand(n).double()
    if not digits:
        A = (torch.randint(-2, 3, (n, n)) + 8 * torch.eye(n)).double()
        x = (x * 4).round() * (torch.arange(n) % 2)
        rows = 2.0 ** (random.choice([0, -13, -27]) * (torch.arange(n) == 1)).double()
        A = A * rows[:, None]
    y, level = A @ x, {form: 1e9 if form == "radius" else 0.0}

    modest = digits <= 3 and (form == "noise" or torch.linalg.cond(A) < 1e6)

    def answer(given):
        with mpmath.workdps(50):
            inverse = mpmath.matrix(given["A"].tolist()) ** -1
            x = inverse * mpmath.matrix(given["y"].tolist())
        inverse, x = (
            torch.tensor([[*map(float, row)] for row in t.tolist()], dtype=A.dtype)
            for t in (inverse, x)
        )
        dA, dy = (given[name] - given[name].detach() for name in ("A", "y"))
        return x[:, 0] + inverse @ (dy - dA @ x[:, 0])

    return {"A": A, "y": y}, lambda given: ({**given, **level}, lambda x: x), answer, modest


def solved(arguments, path, dtype):
    arguments = {k: v.to(dtype) if torch.is_tensor(v) else v for k, v in arguments.items()}
    options = {"compiled": False} if "tensors" in path else {}
    if path == "first order":  # Only these methods take groups.
        options["groups"] = [1] * arguments["A"].shape[-1]
    if "warm" in path:
        y = arguments["y"].detach()
        nearby = {**arguments, "y": y * (1 + 0.1 * torch.randn_like(y)), "on_failure": "ignore"}
        with torch.no_grad():
            options["init"] = tv.lasso(**nearby, **options, max_steps=100).x
    if path == "sparse":
        arguments["A"] = arguments["A"].to_sparse()
    first = WorkingSet() if path == "working set" else None  # It is chosen only for a large A.
    with patch.object(WorkingSet, "in_front", lambda *_: first):
        return tv.lasso(**arguments, **options, max_steps=2000).x.double()


def outcome(seed, path=None):
    """One of "right", "flagged", "false alarm" and "wrong", with what was tried."""
    random.seed(seed)
    torch.manual_seed(seed)
    change, form = CHANGES[seed % len(CHANGES)], FORMS[seed % len(FORMS)]
    path, dtype = path or PATHS[seed // 6 % len(PATHS)], [torch.float32, torch.float64][seed % 2]
    if change in ("exact fit", "conditioning"):
        digits = random.randrange(2, 13) if change == "conditioning" else 0
        given, call, answer, easy = exact_fit(form, digits)
        change += f" 1e{digits}"
    else:
        given, call, answer, easy = known_change(change, form)
    given = {name: t.to(dtype).double().requires_grad_() for name, t in given.items()}
    title, expected = f"{seed}: {change}, {form}, {path}, {dtype}", answer(given)
    if form == "radius" and expected.abs().sum() > 1e9:
        return outcome(seed + 468_000, path)
    probe = torch.randn_like(expected)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        arguments, back = call(given)
        x = back(solved(arguments, path, dtype))
        found = x, *torch.autograd.grad(x @ probe, [*given.values()])
    if any(issubclass(warning.category, tv.ConvergenceWarning) for warning in caught):
        return "false alarm" if easy else "flagged", title
    wanted = expected, *torch.autograd.grad(expected @ probe, [*given.values()])
    for name, a, b in zip(["x", *given], found, wanted, strict=True):
        # The slope at a weight of 0 is one-sided, and a sparse A has none outside its pattern.
        if name == "weights" or (name, path) == ("A", "sparse"):
            a, b = a * (given[name] != 0), b * (given[name] != 0)
        if not (a - b).norm() <= 1e-2 * b.norm() + 1e-6:
            return "wrong", f"{title}: {name} is off by {(a - b).norm() / b.norm():.1e}"
    return "right", title


@pytest.mark.parametrize(
    "seeds", [range(78), pytest.param(range(78, 468), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_answer_or_gradient_is_wrong_in_silence_and_no_alarm_is_false(seeds):
    assert [found for found in map(outcome, seeds) if found[0] in ("wrong", "false alarm")] == []


@pytest.mark.parametrize("seed", [11, 89, 128, 141])
def test_an_exact_fit_by_first_order_steps(seed):
    assert outcome(seed, "first order")[0] in ("right", "flagged")


if __name__ == "__main__":
    counts = collections.Counter()
    for kind, title in map(outcome, range(int(sys.argv[1]))):
        counts[kind] += 1
        if kind in ("wrong", "false alarm"):
            print(kind, title, flush=True)
    print(dict(counts))
