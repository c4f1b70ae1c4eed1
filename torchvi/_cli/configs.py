"""Checking YAML configs before jsonargparse reads them."""

import os
from contextlib import suppress
from pathlib import Path

import yaml

from torchvi._core.text import UnreadableError, decode

_SECTIONS = ("model", "data", "trainer")
_FLAGS = ("-c", "--config", *(f"--{section}" for section in _SECTIONS))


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
