"""What users stored with each release loads, and gives what it gave."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.stored.catalogue import CATALOGUE, TASKS, fixed, task_output

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in FOLDER.glob("*/outputs.pt"))


@cache
def stored(release, name):
    return torch.load(FOLDER / release / f"{name}.pt", weights_only=name in ("states", "outputs"))


def cases(file, among):
    return [
        (release, name) for release in RELEASES for name in stored(release, file) if name in among
    ]


def assert_as_stored(output, release, name):
    assert_close(output, stored(release, "outputs")[name], rtol=1e-4, atol=1e-4)


def test_all_of_the_catalogue_is_stored():
    assert {name for _, name in cases("outputs", CATALOGUE | TASKS)} == {*CATALOGUE, *TASKS}


@pytest.mark.parametrize(("release", "name"), cases("outputs", CATALOGUE))
def test_a_pickled_module_gives_the_same_output(release, name):
    assert_as_stored(CATALOGUE[name][1](stored(release, "modules")[name]), release, name)


@pytest.mark.parametrize(("release", "name"), cases("states", CATALOGUE))
def test_a_state_dict_gives_the_same_output(release, name):
    make, use = CATALOGUE[name]
    module = make()
    module.load_state_dict(stored(release, "states")[name])
    assert_as_stored(use(module), release, name)


@pytest.mark.parametrize(("release", "task"), cases("outputs", TASKS))
def test_a_checkpoint_gives_the_same_output(release, task):
    assert_as_stored(task_output(task, FOLDER / release / f"{task}.ckpt"), release, task)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_solution_starts_another_solve(release):
    lasso, qp = stored(release, "solutions").values()
    assert_close(tv.qp(torch.eye(6), fixed(6), lb=0.0, init=qp).bound, qp.bound)
    again = tv.lasso(fixed(4, 6), fixed(4), penalty=0.1, init=lasso)
    assert_close(again.x, lasso.x, rtol=0, atol=1e-3)


def test_a_pickle_loads_before_torchvi_is_imported():
    paths = [str(FOLDER / release / "solutions.pt") for release in RELEASES]
    code = f"import torch; [torch.load(path, weights_only=False) for path in {paths}]"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
