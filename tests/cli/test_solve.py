"""`torchvi solve`, and the command's own help."""

import inspect
import re
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import torchvi as tv
from torchvi.__main__ import main
from torchvi._cli import progress, solve, solve_flags
from torchvi._kernels import jit

FILES = "--A A.npy --y y.npy"
# With the identity as A, the answers have closed forms.
IDENTITY = "--A I.csv --y v.csv"
V = np.array([[3.0, -4.0, 0.5], [-1.0, 2.0, -6.0]])


@pytest.fixture
def run(folder):
    """Run `torchvi solve` in this process, and return the x that it wrote."""
    np.savetxt("I.csv", np.eye(3), delimiter=",")
    np.savetxt("v.csv", V, delimiter=",")

    def run(line):
        main(["solve", "--output", "out.npy", *line.split()])
        return np.load("out.npy")

    return run


def test_exact_measurements_give_the_signals(run, capsys):
    x = np.eye(20)[:5] * 2 - np.eye(20)[5:10]
    np.save("y", x @ np.load("A.npy").T)
    np.testing.assert_allclose(run(f"{FILES} --noise 0 --no-progress"), x, atol=1e-5)
    said = "5 of 5 samples converged.\nSignals: out.npy (5 of length 20)\n"
    assert capsys.readouterr() == (said, "")


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("--penalty 1", [[2, -3, 0], [0, 1, -5]]),
        ("--penalty 1 --dtype float32 --rtol 1e-6 --init v.csv", [[2, -3, 0], [0, 1, -5]]),
        ("--penalty levels.txt", [[2, -3, 0], [0, 0, -4]]),
        ("--radius 3", [[1, -2, 0], [0, 0, -3]]),
        ("--penalty 1 --positive", [[2, 0, 0], [0, 1, 0]]),
        ("--penalty 1 --l2 1", [[1, -1.5, 0], [0, 0.5, -2.5]]),
        ("--penalty 1 --weights w.csv", [[3, 0, 0.25], [-1, 0, -5.75]]),
        ("--penalty 2.5 --groups 2,1", [[1.5, -2, 0], [0, 0, -3.5]]),
        ("--penalty 1 --row_weights r.csv --y gap.csv", [[2.5, 0, 0], [-0.5, 0, -5]]),
        ("--penalty 2.5 --y complex.csv", [[1.5 + 2j, 0, -0.5j]]),
    ],
)
def test_closed_forms(run, flags, wanted):
    Path("levels.txt").write_text("1\n2\n")
    Path("w.csv").write_text("0,inf,0.25")
    Path("r.csv").write_text("2,0,1")
    Path("gap.csv").write_text("3,nan,0.5\n-1,2,-6")
    Path("complex.csv").write_text("3+4i,1,-3i")
    np.testing.assert_allclose(run(f"{IDENTITY} {flags}"), wanted, atol=1e-3)


def test_a_sparse_matrix_and_one_for_each_sample(run):
    scipy.io.savemat("both.mat", {"A": scipy.sparse.eye_array(3).tocsc(), "y": V.T})
    x = run("--A both.mat --y both.mat:samples=columns --penalty 1 --plot x.svg")
    np.testing.assert_allclose(x, [[2, -3, 0], [0, 1, -5]], atol=1e-3)
    np.save("each", [np.eye(3), -np.eye(3)])
    x = run("--A each.npy --y v.csv --penalty 1 --plot x.png")
    np.testing.assert_allclose(x, [[2, -3, 0], [0, -1, 5]], atol=1e-3)
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    assert "2 of 3 entries are not zero" in Path("x.svg").read_text()


def test_many_samples_keep_their_order_shape_and_levels(run, monkeypatch):
    monkeypatch.setattr(solve, "_LEAST_SAMPLES_A_CALL", 4)
    y, levels = np.random.default_rng(0).normal(size=(2, 5, 3)), np.linspace(0.1, 1, 10)
    np.savez("d", y=y, penalty=levels)
    x = run("--A I.csv --y d.npz --penalty d.npz --history h.npy")
    wanted = np.sign(y) * np.maximum(abs(y) - levels.reshape(2, 5, 1), 0)
    np.testing.assert_allclose(x, wanted, atol=1e-3)
    assert np.load("h.npy")[:, -1].tolist() == pytest.approx([0] * 10, abs=1e-6)


def test_samples_that_fail_are_counted_and_named(run, capsys):
    np.save("tall", [[1.0], [1.0]])
    np.save("y", [[2.0, 2.0], [1.0, -1.0]])
    line = "--A tall.npy --y y.npy --noise 0"
    with pytest.raises(SystemExit, match="3"):
        run(f"{line} --on_failure raise")
    assert not Path("out.npy").exists()
    with pytest.raises(SystemExit, match="3"):
        run(line)
    assert np.load("out.npy")[0] == pytest.approx(2)
    out, err = capsys.readouterr()
    assert "1 of 2 samples converged" in out
    assert "1 sample(s) (2, counted from 1)" in err


def test_a_level_that_leaves_only_zeros_is_pointed_out(run, capsys):
    assert not run(f"{IDENTITY} --penalty 100").any()
    assert "every x is zero" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FILES, "one of the arguments --penalty --radius --noise is required"),
        (f"{FILES} --penalty 1 --noise 0", "not allowed with"),
        (f"{FILES} --penalty -1", "penalty"),
        (f"{FILES} --penalty 0,1", "decimal point"),
        (f"{FILES} --penalty v.csv", "is for 6 samples, but --y holds 7"),
        (f"{FILES} --penalty 1 --rtol 2", "rtol must be"),
        (f"{FILES} --penalty 1 --device abacus", "--device: cannot use abacus"),
        (f"{FILES} --penalty 1 --plot x.doc", "suffix of --plot"),
        (f"{FILES} --penalty 1 --output x.doc", "must end in one of"),
        (f"{FILES} --penalty 1 --output ./y.npy", "would destroy --y"),
        (f"{FILES} --penalty 1 --history out.npy", "name one file"),
        ("--A A.npy --y x.npy --penalty 1", "--y: .* each row must have 12 entries"),
        ("--A absent.csv --y y.npy --penalty 1", "--A: there is no file"),
        ("--A I.csv --y nan.csv --penalty 1", "--y: .* row 1, column 2 .* is NaN"),
    ],
)
def test_a_fault_gets_one_line_and_nothing_is_written(run, folder, line, message):
    Path("nan.csv").write_text("1,nan,3")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(SystemExit, match=f"^torchvi: .*{message}.*$"):
        run(line)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_every_argument_of_lasso_is_a_flag():
    flags = vars(solve_flags.parse([*FILES.split(), "--noise=0", "--output=x.csv"]))
    assert set(inspect.signature(tv.lasso).parameters) - {"options"} <= flags.keys()


def test_progress_shows_while_work_goes_on(monkeypatch):
    lines, shown = [], threading.Event()

    def note(line, **_):
        lines.append(line)
        if "2,000" in line:
            shown.set()

    monkeypatch.setattr(progress, "print", note, raising=False)
    monkeypatch.setitem(progress._SECONDS_BETWEEN_LINES, "log", 0.001)
    with progress.progress(5000, shown=True) as show:
        show(2000)
        shown.wait(60)
    assert re.fullmatch(r"Solved 2,000 of 5,000 samples in \d+ s", lines[-1])


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("--version", [f"torchvi {tv.__version__}\n"]),
        ("--help", [f"torchvi {name} --" for name in ("solve", "fit", "validate", "test")]),
        ("solve -h", ["--penalty LEVEL", "header=yes|no"]),
    ],
)
def test_help_and_version(capsys, line, wanted):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    out = capsys.readouterr().out
    assert [text for text in wanted if text not in out] == []


@pytest.mark.slow
def test_it_needs_no_extra(run, environment):
    absent = ["lightning", "jsonargparse", "matplotlib", "tqdm", "yaml", "h5py", "PIL", "pandas"]
    script = f"import runpy, sys; sys.modules.update(dict.fromkeys({absent}));"
    script += "runpy.run_module('torchvi', run_name='__main__')"
    line = f"solve {IDENTITY} --penalty 1 --output out.csv"
    subprocess.run([sys.executable, "-c", script, *line.split()], env=environment, check=True)
    x = np.loadtxt("out.csv", delimiter=",")
    np.testing.assert_allclose(x, [[2, -3, 0], [0, 1, -5]], atol=1e-3)


@pytest.mark.parametrize(("flags", "count"), [("", 1), ("--no-progress", 0)])
def test_it_says_once_that_it_is_compiling(run, capsys, monkeypatch, tmp_path, flags, count):
    def lasso(*args, **kwargs):
        for number in (1, 2):
            assert jit.kernel(lambda n: n + 1)(number) == number + 1
        return tv.lasso(*args, **kwargs)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "empty"))
    monkeypatch.setattr(solve, "lasso", lasso)
    jit._announce_compiling.cache_clear()
    run(f"{IDENTITY} --penalty 1 {flags}")
    assert capsys.readouterr().err.count("torchvi: compiling") == count


def test_joint_samples_shrink_by_the_norms_of_their_columns(run):
    wanted = V * (1 - 4 / np.linalg.norm(V, axis=0)).clip(min=0)
    np.testing.assert_allclose(run(f"{IDENTITY} --joint --penalty 4"), wanted, atol=1e-6)
    run(f"{IDENTITY} --joint --penalty 4 --history h.npy")
    assert len(np.load("h.npy")) == 1


def test_a_transform_takes_the_weights(run):
    scipy.io.mmwrite("D.mtx", scipy.sparse.coo_array([[0.0, 0.25, 0.0], [2.0, 0.0, 0.0]]))
    np.save("w", [4.0, 0.25])
    x = run(f"{IDENTITY} --transform D.mtx --weights w.npy --penalty 1")
    np.testing.assert_allclose(x, V - np.sign(V) * [0.5, 1, 0], atol=1e-3)
