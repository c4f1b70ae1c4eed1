"""Reading a command line."""

import argparse
import os
import re
from contextlib import suppress
from typing import Any, NoReturn

import yaml
from lightning.pytorch.cli import LightningArgumentParser

from torchvi._cli.configs import config_text

# How jsonargparse reports a word where a number or null belongs.
_NOT_A_NUMBER = re.compile(
    r'Parser key "(?P<key>.+?)".*Subtypes: '
    r"\[(?:<class '(?:(?P<type>float|int)|NoneType)'>(?:, )?){2}\].*Given value: (?P<value>.*)",
    re.S,
)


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
