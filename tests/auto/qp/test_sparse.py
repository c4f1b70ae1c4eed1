"""The compiled interior-point method: its order, its lanes, and the numbers that it reports."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch.testing import assert_close

from benchmarks import maros, qp_programs
from tests.auto.qp.programs import program
from tests.auto.qp.test_cones import CONES, conic
from torchvi import operators, problems, qp
from torchvi._kernels.conic import pattern
from torchvi.engine.options import ResolvedOptions
from torchvi.solvers.qp.sparse import SparseInteriorPoint

pytestmark = pytest.mark.usefixtures("float64", "sparse")


def grid_laplacian(side):
    line = scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.kronsum(line, line, "coo")


def test_the_factor_is_about_as_sparse_as_superlus():
    P, none = grid_laplacian(30), np.zeros(0, int)
    places = np.stack([P.row, P.col])
    found = pattern.analyse(pattern.Structure(900, 0, 0, (), places, places[:, :0], none, none))
    order, entries = found.indices["order"], len(found.indices["column_rows"])
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    assert splu(P.tocsc()[order][:, order], "NATURAL", **options).L.nnz == entries + 900
    assert entries < 1.2 * splu(P.tocsc(), "MMD_AT_PLUS_A", **options).L.nnz


def test_a_factor_that_would_fill_in_is_left_to_first_order_steps(monkeypatch):
    P, q = grid_laplacian(52), torch.randn(52**2)
    expected = qp(P, q, lb=0.0).x
    monkeypatch.setattr(pattern, "_MOST_ENTRIES", 100)
    assert_close(qp(P, q, lb=0.0).x, expected, atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="would fill in too much"):
        qp(P, q, lb=0.0, compiled=True)


def test_samples_with_their_own_values_are_solved_as_if_alone():
    data, weights = qp_programs.control(11, 4, 2, 12).data, torch.randn(11, 72)
    dense, A = data["A"].requires_grad_(), operators.Sparse(data["A"].detach().to_sparse())
    values = A.values.requires_grad_()
    x = qp(**data | {"A": A.with_values(values)}).x
    each = {name: data[name] for name in ("q", "A", "b")}
    alone = torch.stack([qp(**data | {k: t[i] for k, t in each.items()}).x for i in range(11)])
    assert_close(x, alone, atol=1e-12, rtol=0)
    expected = torch.autograd.grad(alone, dense, weights)[0][:, A.rows, A.columns]
    assert_close(torch.autograd.grad(x, values, weights)[0], expected)


@pytest.mark.parametrize("max_steps", [2, 100])
@pytest.mark.parametrize("cones", [None, CONES])
@pytest.mark.parametrize("kind", ["plain", "low rank", "linear"])
def test_the_kernels_residual_is_small_where_the_problems_own_is(kind, cones, max_steps):
    problem = problems.QP(**(conic if cones else program)(24, kind), cones=cones)
    options = ResolvedOptions(max_steps=max_steps)
    found = SparseInteriorPoint().solve(problem, None, torch.empty(0), options)
    own = problem.measure(found.point, torch.zeros(8))
    claimed, met = ((value <= 1e-9 * scale).all(-1) for value, scale in (found.residual, own))
    assert met[claimed].all()
    assert claimed.all() == (max_steps == 100)


def test_every_program_of_maros_and_meszaros(data):
    for name in maros.optima(data / "maros"):
        instance = maros.load(data / "maros", name)
        assert instance.error(qp(*instance.arguments()).x.numpy()) < 1e-6, name


@pytest.mark.slow
def test_the_kernel_stays_within_its_arrays(tmp_path):
    code = """
import torchvi as tv
from tests.auto.qp.test_property import draw
for kind in ("solvable", "both"):
    data = [t[0].requires_grad_() for t in draw(kind, 1, False)[0]]
    data[3] = data[3].clamp(max=9)
    options = {"cones": [3, 1, 2], "on_failure": "ignore", "compiled": True}
    tv.qp(*data, **options, init=tv.qp(*data, **options)).x.sum().backward()
"""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | checked)
