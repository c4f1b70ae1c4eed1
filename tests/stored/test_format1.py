"""What users stored with the first release loads, and gives what it gave."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.stored.catalogue import CATALOGUE, TASKS, fixed, task_output

FOLDER = Path(__file__).with_name("format1")


@cache
def stored(name):
    return torch.load(FOLDER / f"{name}.pt", weights_only=name in ("states", "outputs"))


def assert_as_stored(output, name):
    assert_close(output, stored("outputs")[name], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_pickled_module_gives_the_same_output(name):
    assert_as_stored(CATALOGUE[name][1](stored("modules")[name]), name)


@pytest.mark.parametrize("name", stored("states"))
def test_a_state_dict_gives_the_same_output(name):
    make, use = CATALOGUE[name]
    module = make()
    module.load_state_dict(stored("states")[name])
    assert_as_stored(use(module), name)


@pytest.mark.parametrize("task", TASKS)
def test_a_checkpoint_gives_the_same_output(task):
    assert_as_stored(task_output(task, FOLDER / f"{task}.ckpt"), task)


def test_a_pickled_solution_starts_another_solve():
    lasso, qp = stored("solutions").values()
    assert_close(tv.qp(torch.eye(6), fixed(6), lb=0.0, init=qp).bound, qp.bound)
    again = tv.lasso(fixed(4, 6), fixed(4), penalty=0.1, init=lasso)
    assert_close(again.x, lasso.x, rtol=0, atol=1e-3)


def test_a_pickle_loads_before_torchvi_is_imported():
    code = f"import torch; torch.load({str(FOLDER / 'solutions.pt')!r}, weights_only=False)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
