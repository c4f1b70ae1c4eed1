"""Imports point one way, and the core needs no extra."""

import ast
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
