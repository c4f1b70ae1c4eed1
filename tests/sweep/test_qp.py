"""No path of `tv.qp` gives a wrong answer or gradient in silence, or a false alarm.

A planted program is changed in a way whose effect is known, and solved. The answer is changed back,
and it and its gradients in every argument are compared with the planted ones. For the counts of a
longer run: `python -m tests.sweep.test_qp SEEDS [PATH ...]`.
"""

import itertools
import re
import sys
import warnings
from collections import Counter
from unittest import mock

import pytest
import torch

import torchvi as tv
from tests.sweep import qp_cases
from tests.sweep.qp_cases import CHANGES, MATRICES, Change, pick
from torchvi.solvers.qp.active_set import DualActiveSet

# A warning names up to this many samples.
SAMPLES = 8
# A flag is no false alarm on these.
ILL_CONDITIONED = ("cond(P)", "cond(A)")
KINDS = [*CHANGES, *ILL_CONDITIONED]
DTYPES = [torch.float64, torch.float32]


def as_sparse(M):
    pattern = tv.operators.Sparse(torch.ones(M.shape[-2:]).to_sparse())
    return pattern.with_values(M.flatten(-2))


def sparse(data):
    """The method that large sparse programs get."""
    with mock.patch.object(DualActiveSet, "obstacle", return_value="the sweep passes it over"):
        return tv.qp(**data | {name: as_sparse(data[name]) for name in MATRICES})


def warm(data):
    with torch.no_grad():
        nearby = data | {"q": data["q"] * (1 + 0.3 * torch.randn_like(data["q"]))}
        init = tv.qp(**nearby, on_failure="ignore")
    return tv.qp(**data, init=init)


PATHS = {
    "default": lambda data: tv.qp(**data),
    "warm": warm,
    "loose": lambda data: tv.qp(**data, rtol=1e-3),
    "sparse": sparse,
    "tensors": lambda data: tv.qp(**data, compiled=False),
}
# These paths get programs with two second-order cones, of which one is active.
WITH_CONES = {"cones": PATHS["default"], "cones in tensors": PATHS["tensors"]}
PATHS |= WITH_CONES


def draw(kind, dtype, cones):
    # Beyond these, rounding the data would move the planted solution by a percent.
    condition = pick(1e4, 1e8, 1e10, 1e12) if dtype == torch.float64 else 1e2
    case = qp_cases.plant(SAMPLES, cones=cones, condition=condition if kind == "cond(P)" else None)
    change = Change.none(case)
    if kind == "cond(A)":
        return case, qp_cases.nearly_dependent(change, condition)
    return case, CHANGES.get(kind, CHANGES["none"])(change, case.data["q"].shape[-1])


def named(caught):
    """The samples that the warnings name. One that names none counts for all."""
    flagged = torch.zeros(SAMPLES, dtype=torch.bool)
    for warning in caught:
        if issubclass(warning.category, tv.ConvergenceWarning):
            lists = re.findall(r"samples \(([\d, ]+)\)", str(warning.message))
            flagged[[int(k) for k in ", ".join(lists).split(", ")] if lists else slice(None)] = True
    return flagged


def errors(case, found, expected, flagged):
    """Each sample's relative error in x and in each gradient.

    A gradient that vanishes is measured against the others. One of a shared matrix sums over the
    samples, so it says nothing once one of them is flagged.
    """
    differences, sizes = {}, {}
    for name, ours, true in zip(["x", *case.data], found, expected, strict=True):
        shared = name in MATRICES and true.ndim == 2
        differences[name], sizes[name] = (
            t.norm().expand(SAMPLES) if shared else t.flatten(1).norm(dim=-1)
            for t in (ours - true, true)
        )
        if shared and flagged.any():
            differences[name] = torch.zeros(SAMPLES)
    floor = 1e-3 * sum(sizes[name] for name in case.data if name not in MATRICES) + 1e-6
    return {name: t / (sizes[name] + floor * (name != "x")) for name, t in differences.items()}


def trial(path, kind, dtype, seed):
    """The counts of one batch's outcomes, and a line on each fault."""
    torch.manual_seed(seed * len(KINDS) + KINDS.index(kind))
    cones = [3, 4] if path in WITH_CONES else []
    case, change = draw(kind, dtype, cones)
    leaves = {name: t.clone().requires_grad_() for name, t in case.data.items()}
    exact = case.exact(leaves)
    weights = [qp_cases.entries(*t.shape, whole=seed % 2) for t in exact]
    weights[1] *= pick(0, 1)

    def results(x, multiplier):
        loss = (weights[0] * x).sum() + (weights[1] * multiplier).sum()
        return x.detach(), *torch.autograd.grad(loss, list(leaves.values()))

    data = {name: t.to(dtype) for name, t in change.applied(leaves).items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = PATHS[path](data | ({"cones": cones} if cones else {}))
        found = results(*change.undone(solution.x, solution.multiplier))
    flagged = named(caught) | ~solution.converged
    measured = errors(case, found, results(*exact), flagged)
    counts, faults = Counter(tried=SAMPLES), []
    for k, status in enumerate(map(tv.Status, solution.status.tolist())):
        wrong = [f"{name} {t[k]:.0e}" for name, t in measured.items() if not t[k] <= 0.01]
        if status in (tv.Status.INFEASIBLE, tv.Status.UNBOUNDED) or (wrong and not flagged[k]):
            outcome = "wrong in silence"
        elif flagged[k]:
            outcome = "flagged" if kind in ILL_CONDITIONED else "false alarm"
        else:
            outcome = "right"
        counts[outcome] += 1
        if outcome in ("wrong in silence", "false alarm"):
            faults.append(
                f"{path}, {kind}, {dtype}, seed {seed}[{k}]: {outcome}, {status.name} {wrong}"
            )
    return counts, faults


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("path", PATHS)
def test_a_change_has_its_known_effect(path, kind):
    seed = list(PATHS).index(path)
    assert trial(path, kind, DTYPES[(seed + KINDS.index(kind)) % 2], seed)[1] == []


@pytest.mark.usefixtures("float64")
def test_a_bound_that_only_seems_to_depend_on_an_equality_stays_active():
    """The column of a variable with no curvature is 10⁸ times the others."""
    assert trial("default", "column", torch.float32, 47)[1] == []


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("seed", [20, 39, 58])
def test_equalities_that_are_all_but_dependent(seed):
    assert trial("default", "cond(A)", torch.float64, seed)[1] == []


def main(seeds, *paths):
    torch.set_default_dtype(torch.float64)
    for path in paths or PATHS:
        total = Counter()
        for kind, dtype, seed in itertools.product(KINDS, DTYPES, range(int(seeds))):
            counts, faults = trial(path, kind, dtype, seed)
            total += counts
            print(*faults, sep="\n", end="\n" * bool(faults))
        print(path, dict(total), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
