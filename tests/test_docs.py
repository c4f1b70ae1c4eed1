"""The code in the README and the manual runs, and their links lead somewhere.

`make docs` checks the links and anchors of the built manual, and `make examples` runs the gallery.
"""

import re
from pathlib import Path

import pytest
from markdown.extensions.toc import slugify

from docs.tools import gallery

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not target.exists():
        return False
    if not anchor or anchor.startswith("torchvi."):  # Only the built reference has these.
        return True
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", text(target)), re.MULTILINE)
    return anchor in {slugify(heading, "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=name)
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A page's blocks share one namespace, and hold their own assertions."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(text(page)):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)", BLOCK.sub("", text(page)))
    assert [link for link in links if not leads_somewhere(page, link)] == []
    assert not re.search(r"<!-- table: .* -->\s*<!-- end -->", text(page))


@pytest.mark.parametrize("example", gallery.examples(), ids=lambda example: example.name)
def test_an_example_has_a_picture_in_the_gallery(example):
    assert any(f"{example.name}.png" in code for code in example.code.values())
    assert (ROOT / "docs" / "images" / f"{example.name}.png").exists(), (
        f"Run the example, and then: python -m docs.tools.pictures {example.name}"
    )
