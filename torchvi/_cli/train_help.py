"""The short help of the training subcommands, made from the docstrings of a task's classes."""

import inspect
import textwrap
from collections.abc import Iterable, Iterator

import docstring_parser

_PURPOSES = {
    "fit": "Train a model, and print the path of its checkpoint.",
    "validate": "Score a model on the validation data.",
    "test": "Score a model on the test data.",
    "predict": "Recover signals or images from measurements with a trained model.",
}
_TRAINER_KEYS = {
    "trainer.max_steps": "the updates to train for. [900]",
    "trainer.accelerator": "cpu, gpu or auto. [auto]",
    "trainer.devices": "how many processes to use. [auto]",
}
_KEY_WIDTH, _WIDTH = 26, 100


def short_help(command: str, task: str, classes: tuple[type, type], tasks: Iterable[str]) -> str:
    """The keys of `task`, whose model and data are `classes`, and a few of Lightning's."""
    keys = {
        "task": f"what to learn: {', '.join(tasks)}. It decides the keys below. [{task}]",
        "config": "a YAML file of any of these keys. Later arguments override it.",
        "ckpt_path": "a checkpoint to resume." if command == "fit" else "the model's checkpoint.",
    }
    if command == "predict":
        keys["output"] = "the file for the recovered signals or images."
    model, data = (dict(_keys(*item)) for item in zip(("model", "data"), classes, strict=True))
    model.pop("model.A", None)  # The data supplies it.
    model.pop("model.prior", None)  # Only Python can give a module.
    groups = [keys, model, data, _TRAINER_KEYS] if command == "fit" else [keys, model, data]
    return "\n\n".join(
        [
            f"usage: torchvi {command} [--KEY VALUE ...]",
            _PURPOSES[command],
            *("\n".join(map(_line, group, group.values())) for group in groups),
            f"`torchvi {command} --help-all` adds every key of Lightning's Trainer.",
        ]
    )


def _keys(section: str, cls: type) -> Iterator[tuple[str, str]]:
    about = {p.arg_name: p.description for p in docstring_parser.parse(cls.__doc__ or "").params}
    for name, parameter in inspect.signature(cls).parameters.items():
        default = "" if parameter.default in (None, parameter.empty) else f" [{parameter.default}]"
        yield f"{section}.{name}", f"{about.get(name) or ''}{default}"


def _line(key: str, about: str) -> str:
    first = f"  --{key} ".ljust(_KEY_WIDTH)
    return textwrap.fill(about, _WIDTH, initial_indent=first, subsequent_indent=" " * _KEY_WIDTH)
