"""Where classes stood in earlier releases. A pickle names a class by its module of that time."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "torchvi.layers.imaging.methods.ImagingCQ": "torchvi.layers.imaging.legacy.ImagingCQ",
    "torchvi.layers.imaging.methods.ImagingProjSM": "torchvi.layers.imaging.legacy.ImagingProjSM",
    "torchvi.engine.options.Controls": "torchvi.engine.options.ResolvedOptions",
    "torchvi.auto.qp.driver.QPSolution": "torchvi.solvers.qp.solution.QPSolution",
    "torchvi.auto.qp.matrices.Matrices": "torchvi.problems.qp.matrices.Matrices",
    "torchvi.auto.qp.system.Zero": "torchvi.problems.qp.entries.Zero",
}


def register_old_names() -> None:
    """Make each old path importable."""
    for old, new in _MOVED.items():
        (old_module, old_name), (module, name) = old.rsplit(".", 1), new.rsplit(".", 1)
        alias = sys.modules.setdefault(old_module, ModuleType(old_module))
        setattr(alias, old_name, getattr(importlib.import_module(module), name))
