"""Reading the command line and the YAML configs of the training subcommands, and their help."""

import argparse
import inspect
import os
import re
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import docstring_parser
import yaml
from lightning.pytorch.cli import LightningArgumentParser

from torchvi._core.text import UnreadableError, decode

# How jsonargparse reports a word where a number or null belongs.
_NOT_A_NUMBER = re.compile(
    r'Parser key "(?P<key>.+?)".*Subtypes: '
    r"\[(?:<class '(?:(?P<type>float|int)|NoneType)'>(?:, )?){2}\].*Given value: (?P<value>.*)",
    re.S,
)

_SECTIONS = ("model", "data", "trainer")
_FLAGS = ("-c", "--config", *(f"--{section}" for section in _SECTIONS))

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


class Parser(LightningArgumentParser):
    """Takes whole keys only, and raises its errors, which a page of usage would bury."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if found := _NOT_A_NUMBER.search(message):
            kind = "an integer" if found["type"] == "int" else "a finite number"
            message = f"{found['key']} must be {kind}, or null for none, but got {found['value']!r}"
        raise ValueError(f"{message.rstrip('.')}. See --help.") from ex


def peek(args: list[str]) -> tuple[str, str | None]:
    """The task and the checkpoint, which decide what the parser takes. Faults are left to it."""
    flags = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    flags.add_argument("-c", "--config", action="append", default=[])
    flags.add_argument("--task", default=argparse.SUPPRESS)
    flags.add_argument("--ckpt_path", default=argparse.SUPPRESS)
    found: dict[str, Any] = {}
    with suppress(argparse.ArgumentError):
        given = vars(flags.parse_known_args(args)[0])
        for path in given["config"]:
            with suppress(OSError, ValueError, TypeError, yaml.YAMLError):
                found.update(yaml.safe_load(config_text(path)))
        found.update(given)
    checkpoint = found.get("ckpt_path")
    return found.get("task", "recovery"), os.path.expanduser(checkpoint) if checkpoint else None


def with_checked_configs(args: list[str]) -> list[str]:
    """Refuse a config that repeats a key, and replace one in a foreign encoding by its text."""
    checked = list(args)
    for k, argument in enumerate(args):
        flag, equals, value = argument.partition("=")
        if equals and flag in _FLAGS:
            checked[k] = f"{flag}={_checked(value)}"
        elif k and args[k - 1] in _FLAGS:
            checked[k] = _checked(argument)
    return checked


def config_text(config: str) -> str:
    """The YAML in a file, however it was saved. A config that names no file is YAML itself."""
    if not os.path.isfile(path := os.path.expanduser(config)):
        return config
    try:
        return decode(Path(path).read_bytes())
    except UnreadableError as error:
        raise ValueError(f"cannot use the config {config}: {error}") from None


def _checked(config: str) -> str:
    text, path = config_text(config), Path(os.path.expanduser(config))
    _require_unique_keys(text, "the config" if text is config else config, path.parent)
    with suppress(UnicodeError):  # jsonargparse opens it like this, and finds its neighbours.
        if text is config or path.read_text() == text:
            return config
    return text


def _require_unique_keys(text: str, name: str, folder: Path | None) -> None:
    """YAML readers keep the last of two equal keys. `folder` holds the files of the sections."""
    lines: dict[str, int] = {}
    seen: set[yaml.Node] = set()

    def visit(node: yaml.Node | None, prefix: str) -> None:
        if node is None or node in seen:  # An alias may point at its own parent.
            return
        seen.add(node)
        if isinstance(node, yaml.SequenceNode):
            for k, item in enumerate(node.value):
                visit(item, f"{prefix}{k}.")
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            dotted, line = f"{prefix}{key.value}", key.start_mark.line + 1
            if dotted in lines:
                raise ValueError(
                    f"{name} has the key {dotted} twice, on lines {lines[dotted]} and {line}. "
                    "Merge the two, or remove one."
                )
            lines[dotted] = line
            visit(value, f"{dotted}.")
            if folder and dotted in _SECTIONS and isinstance(value, yaml.ScalarNode):
                _require_unique_keys(config_text(str(folder / value.value)), value.value, None)

    with suppress(yaml.YAMLError):  # jsonargparse reports it.
        visit(yaml.compose(text, yaml.SafeLoader), "")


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
