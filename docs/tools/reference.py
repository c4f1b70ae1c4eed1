"""Fills in the reference, and links each public name in the manual's prose to its entry.

The marker `<!-- reference: MODULE -->` becomes a table of that module's public names, and then an
entry for each, which mkdocstrings makes from the docstring.
"""

import re
from pathlib import Path

from markdown.extensions.toc import slugify

PAPERS = Path(__file__).parents[1] / "papers.md"
MARKER = re.compile(r"<!-- reference: ([\w.]+) -->")
MODULES = "problems|solvers|sets|penalties|operators|layers|training|traffic|io"
# The base classes also show what a subclass calls or implements.
HOOKS = {
    "torchvi.sets.Set": "^(forward|contains|distance|hold|read|project)$",
    "torchvi.solvers.Solver": "^(forward|takes|ranges|start|step|adapt)$",
}
# Code inside a link, a heading or a block is matched first, and left alone.
NAME = re.compile(
    r"<(a|autoref|pre|h\d)\b.*?</\1>"
    rf"|<code>(?=tv\.|(?:{MODULES})\.)(?:tv\.)?(?P<name>[\w.]+)(?:\([^<]*)?</code>",
    re.DOTALL,
)
# In a docstring, an indented block that is no doctest holds formulas, some with their numbers.
FORMULAS = re.compile(r'<div class="highlight"><pre><span></span><code>([^<]*)</code></pre></div>')
NUMBER = re.compile(r" {3,}(\([\w.]+\)(?:, \([\w.]+\))*)$", re.MULTILINE)


def iterations() -> dict[str, str]:
    """For each solver of the five papers, the address of the section that gives its iteration."""
    found = {}
    for section in PAPERS.read_text(encoding="utf-8").split("\n### ")[1:]:
        for name in re.findall(r"`solvers\.(\w+)`", section):
            found.setdefault(name, f"../papers.md#{slugify(section.splitlines()[0], '-')}")
    return found


def members(module):
    """The public functions, then the base classes, and then the other classes."""
    found = [module[str(name)] for name in module.exports]
    found = [member for member in found if not member.is_module and not _elsewhere(module, member)]
    bases = {base.name for member in found if member.is_class for base in member.mro()}
    return sorted(found, key=lambda m: (m.is_class, m.name not in bases, m.name.lower()))


def _elsewhere(module, member) -> bool:
    return module.path == "torchvi" and member.name in module["layers"].exports


def entries(module) -> str:
    rows, parts, links = ["| Name | What it is |", "|---|---|"], [], iterations()
    for member in members(module):
        path = f"{module.path}.{member.name}"
        summary = " ".join(member.docstring.value.split("\n\n")[0].split())
        sentence = re.split(r"(?<=\.) (?=[A-Z`])", summary)[0].replace("|", "&#124;")
        rows.append(f"| [`{member.name}`](#{path}) | {sentence} |")
        # A record shows all its fields, and any other class the members that mkdocs.yml names.
        names = {str(base) for base in member.bases} if member.is_class else set()
        is_record = "dataclass" in member.labels or names & {"IntEnum", "NamedTuple"}
        shown = "!^_" if is_record else HOOKS.get(path)
        options = f"\n    options: {{filters: ['{shown}'], inherited_members: {path in HOOKS}}}"
        parts.append(f"::: {path}" + (options if shown else ""))
        if module.name == "solvers" and member.name in links:
            parts.append(f"See [its steps beside the paper's]({links[member.name]}).")
    return "\n\n".join(["\n".join(rows), *parts])


def on_page_markdown(markdown, config, **_):
    handler = config.plugins["mkdocstrings"].get_handler("python")
    options = handler.get_options({})
    return MARKER.sub(lambda match: entries(handler.collect(match[1], options)), markdown)


def formulas(match) -> str:
    """Set them in the font for mathematics, since a font for code misplaces their accents."""
    text = NUMBER.sub(r"<span>\1</span>", match[1].rstrip())
    text = re.sub(r"_(\w+)", r"<sub>\1</sub>", text)
    return f'<div class="plain-formulas">{text}</div>'


def on_page_content(content, page, **_):
    if page.file.src_uri.startswith("reference/"):
        content = FORMULAS.sub(formulas, content)

    def link(match):
        if match["name"] is None:
            return match[0]
        name = "layers.Unrolled" if match["name"] == "Unrolled" else match["name"]
        return f'<autoref identifier="torchvi.{name}" optional>{match[0]}</autoref>'

    return NAME.sub(link, content)
