"""Makes the gallery from `examples/`: a page for each example, with its picture and its code.

An example is a file or a package. The first line of its docstring is its title, and the rest is
Markdown. It writes `outputs/NAME.png`, of which `docs/tools/pictures.py` keeps a small copy.
"""

import ast
import re
from dataclasses import dataclass
from pathlib import Path

from mkdocs.structure.files import File

EXAMPLES = Path(__file__).parents[2] / "examples"
CARDS = "<!-- gallery -->"
LINK = re.compile(r"\]\(((?:\.\./)*)\.\./examples/(\w+)(?:\.py|/)?\)")


@dataclass
class Example:
    name: str
    title: str
    description: str
    code: dict[str, str]
    """The text of each file by its path, with the program first and without its docstring."""


def read(path: Path) -> Example:
    program = path / "__main__.py" if path.is_dir() else path
    source = program.read_text(encoding="utf-8")
    tree = ast.parse(source)
    docstring = ast.get_docstring(tree)
    if not docstring:
        raise ValueError(f"{program} needs a docstring, whose first line is its title.")
    title, _, description = docstring.partition("\n")
    texts = {program: "\n".join(source.splitlines()[tree.body[0].end_lineno :])}
    texts |= {file: file.read_text(encoding="utf-8") for file in sorted(path.glob("[a-z]*.py"))}
    code = {file.relative_to(EXAMPLES.parent).as_posix(): text for file, text in texts.items()}
    return Example(path.stem, title.removesuffix("."), description, code)


def examples() -> list[Example]:
    paths = [*EXAMPLES.glob("[a-z]*.py"), *(p.parent for p in EXAMPLES.glob("*/__main__.py"))]
    return [read(path) for path in sorted(paths)]


def page(example: Example) -> str:
    parts = ["---\nhide: [toc]\n---", f"# {example.title}", example.description]
    if f"-m examples.{example.name}" not in example.description:
        parts.append(f"```sh\npython -m examples.{example.name}\n```")
    parts += [
        f"![{example.title}](../images/{example.name}.png)",
        "<div data-search-exclude markdown>",
    ]
    for path, text in example.code.items():
        parts.append(f'```python title="{path}"\n{text.strip()}\n```')
    return "\n\n".join([*parts, "</div>"])


def card(example: Example) -> str:
    picture = f"![](../images/{example.name}.png)"
    return f"- [{picture}<span>{example.title}</span>]({example.name}.md)"


def on_config(config):
    (pages,) = (section["Gallery"] for section in config.nav if "Gallery" in section)
    pages += [f"gallery/{example.name}.md" for example in examples()]


def on_files(files, config):
    for example in examples():
        files.append(File.generated(config, f"gallery/{example.name}.md", content=page(example)))


def on_page_markdown(markdown, **_):
    """Fill in the gallery's index, and send links to an example's file to its page."""
    if CARDS in markdown:
        cards = "\n".join(map(card, examples()))
        markdown = markdown.replace(CARDS, f'<div class="gallery" markdown>\n\n{cards}\n\n</div>')
    return LINK.sub(r"](\1gallery/\2.md)", markdown)
