"""Every public name has an entry in the reference, with its arguments, result and example."""

import dataclasses
import importlib
import inspect
import re

import pytest

from tests.test_interface import MODULES, ROOT, shown_members

# This one only repeats the names of torchvi.io.
DOCUMENTED = ["torchvi" + suffix for suffix in MODULES if suffix != ".training.files"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, DOCUMENTED)
    for name in module.__all__
}
NAMES = [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing)]
SHOWN = shown_members()


def section(text, heading):
    found = re.search(rf"^{heading}:\n((?:(?: {{4}}.*)?\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def gaps_in_signature(thing):
    text = inspect.cleandoc(thing.__doc__ or "")  # An inherited docstring does not count.
    is_class = inspect.isclass(thing)
    if is_class and (dataclasses.is_dataclass(thing) or issubclass(thing, int | Exception)):
        return  # Only the library builds records, statuses and exceptions.
    signature = inspect.signature(thing)
    described = ["self", *re.findall(r"^ {4}(\w+):", section(text, "Args"), re.MULTILINE)]
    for name, parameter in signature.parameters.items():
        if name not in described and parameter.kind != parameter.VAR_KEYWORD:
            yield f"{name} under Args:"
    returns = not is_class and signature.return_annotation is not None
    if returns and not section(text, "(?:Returns|Yields)"):
        yield "Returns:"


def gaps(thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    if ">>> " not in section(text, "Examples"):
        yield "an example under Examples:"
    if text.count(">>> ") > section(text, "Examples").count(">>> "):
        yield "the heading Examples: above each example, without which it shows as a quotation"
    yield from gaps_in_signature(thing)
    for name in filter(SHOWN.search, vars(thing) if inspect.isclass(thing) else ()):
        method = getattr(thing, name)
        if callable(method) and method.__doc__:  # Else its base class documents it.
            yield from (f"{gap} in {name}" for gap in gaps_in_signature(method))


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_is_documented(name):
    missing = list(gaps(PUBLIC[name]))
    assert not missing, f"The docstring of {name} lacks {'; '.join(missing)}"


def test_the_gaps_in_a_docstring_are_found():
    def function(x, y) -> int:
        """A summary.

        Args:
            x: described.

        >>> function(1, 2)  # doctest: +SKIP
        """

    example, heading, *others = gaps(function)
    assert "Examples:" in example
    assert "quotation" in heading
    assert others == ["y under Args:", "Returns:"]


def test_every_public_module_has_a_page():
    modules = {thing.__name__ for thing in PUBLIC.values() if inspect.ismodule(thing)}
    pages = "".join(p.read_text(encoding="utf-8") for p in ROOT.glob("docs/reference/*.md"))
    assert set(re.findall(r"<!-- reference: (\S+) -->", pages)) == modules | set(DOCUMENTED)
