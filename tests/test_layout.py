"""Imports point one way, and the core needs no extra."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import torchvi

PACKAGE = Path(torchvi.__file__).parent
# Each may import only from those before it.
ORDER = [
    "_core", "_kernels", "operators", "sets", "penalties", "problems", "engine", "solvers", "auto",
    "layers", "traffic", "io", "training", "_cli",
]  # fmt: skip


def imported(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)


@pytest.mark.parametrize("folder", ORDER)
def test_imports_point_down(folder):
    used = {name[1] for name in imported(folder) if name[0] == "torchvi" and len(name) > 1}
    assert used - {"__version__"} <= set(ORDER[: ORDER.index(folder) + 1])


@pytest.mark.parametrize("folder", ORDER[:-2])
def test_only_training_and_the_command_import_the_train_extra(folder):
    assert not {name[0] for name in imported(folder)} & {"lightning", "jsonargparse", "matplotlib"}


@pytest.mark.parametrize("folder", [folder for folder in ORDER if folder != "_kernels"])
def test_only_the_kernels_import_numba(folder):
    assert not {name[0] for name in imported(folder)} & {"numba", "llvmlite"}


def test_only_compat_uses_private_names_of_torch():
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]|from torch\b[\w.]* import .*\b_[a-zA-Z]")
    found = {p.name for p in PACKAGE.rglob("*.py") if private.search(p.read_text(encoding="utf-8"))}
    assert found <= {"compat.py"}


def test_the_problems_import_each_other_in_no_circle():
    needs = {
        path.stem: set(re.findall(r"from torchvi\.problems\.(\w+) import", path.read_text("utf-8")))
        for path in (PACKAGE / "problems").glob("*.py")
    }
    assert list(graphlib.TopologicalSorter(needs).static_order())
