"""The promised names and signatures. `python -m tests.test_interface` adds new ones to the list."""

import dataclasses
import enum
import importlib
import inspect
import pydoc
import re
from pathlib import Path

import yaml

from torchvi._cli.train import TASKS
from torchvi.engine.options import Options

ROOT = Path(__file__).parent.parent
PINNED = ROOT / "tests" / "interface.txt"
MODULES = [
    "",
    ".layers",
    ".problems",
    ".solvers",
    ".sets",
    ".penalties",
    ".operators",
    ".traffic",
    ".io",
    ".cvxpy",
    ".training",
    ".training.files",
]


# What CONTRIBUTING.md teaches for writing a set or a solver, and the paths that it has given.
HOOKS = {
    "tv.sets.Set": ["hold", "read", "project"],
    "tv.solvers.Solver": ["start", "step", "adapt"],
    "tv.problems.VI": ["prox"],
    "tv.engine.parameters": ["Range"],
    "tv.engine.parameters.Parameters": ["__call__", "backtrack"],
}


def shown_members():
    """The pattern by which the API reference picks a class's members."""
    plugins = yaml.safe_load((ROOT / "mkdocs.yml").read_text())["plugins"]
    return re.compile(
        "|".join(plugins[1]["mkdocstrings"]["handlers"]["python"]["options"]["filters"])
    )


def arguments(function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(bare))


def lines_for(name, thing, shown):
    if inspect.ismodule(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        yield name
    elif isinstance(thing, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif dataclasses.is_dataclass(thing):
        public = (key for key in [*thing.__dataclass_fields__, *vars(thing)] if key[0] != "_")
        yield from (f"{name}.{key}" for key in dict.fromkeys(public))
    else:
        yield name + arguments(thing)
        for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            ours = "torchvi" in str(getattr(getattr(member, "fget", member), "__module__", ""))
            if ours and shown.search(key):
                yield f"{name}.{key}" + (arguments(member) if callable(member) else "")


def interface():
    lines, shown = [f"option {name}" for name in Options.__annotations__], shown_members()
    lines += [f"task {name}: {t.model.__name__}, {t.data.__name__}" for name, t in TASKS.items()]
    for suffix in MODULES:
        module = importlib.import_module("torchvi" + suffix)
        for name in module.__all__:
            lines += lines_for(f"tv{suffix}.{name}", getattr(module, name), shown)
    for path, names in HOOKS.items():
        owner = pydoc.locate(path.replace("tv", "torchvi", 1))
        lines += [f"hook {path}.{name}{arguments(getattr(owner, name))}" for name in names]
    return lines


def test_the_interface_is_the_promised_one():
    assert interface() == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
