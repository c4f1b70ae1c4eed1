"""The rows of a TNTP file as a table. Columns are found by name, or with no header by position."""

import itertools
import re
from collections.abc import Mapping

from torchvi._core.text import UnreadableError
from torchvi.traffic.tntp_parser import NUMBER, TntpFile, Token, split_values

# What headers call each column, in lower case and without units, blanks or underscores.
_TAIL, _HEAD = r"(init|tail|from|start|a)(node)?(id)?", r"(term|head|to|end)(node)?(id)?|bnode"
LINK_COLUMNS = {
    "init node": _TAIL,
    "term node": _HEAD,
    "capacity": r"cap(acity)?",
    "length": r"len(gth)?|dist(ance)?",
    "free flow time": r"freeflow(travel)?(time)?|f?ftime|fftt?|t0",
    "B": r"b|alpha",
    "power": r"power|beta",
    "speed": r"speed(limit)?",
    "toll": r"tolls?",
    "type": r"(link)?type",
}
FLOW_COLUMNS = {"from": _TAIL, "to": _HEAD, "volume": r"vol(ume)?|flow", "cost": "cost"}
NODE_COLUMNS = {
    "node": r"node(id)?|id",
    "x": r"x(coord)?|lon(gitude)?",
    "y": r"y(coord)?|lat(itude)?",
}

_UNITS = re.compile(r"\(.*?\)|\[.*?\]")
_NAME_OF_WORDS = re.compile(
    r"free flow( travel)? time|\w+ node|critical speed|speed limit|link type"
)
_ROW_END = re.compile(r"\t? *;\s*$")


def read_table(file: TntpFile, columns: Mapping[str, str], needed: int) -> list[dict[str, Token]]:
    """Each row's cells by their column. Those of an absent column are left out.

    Args:
        file: its rows, which may start with headings.
        columns: the pattern of each column's name, in their usual order.
        needed: how many of the first of these every file has.
    """
    rows = list(itertools.dropwhile(lambda row: not _starts_with_number(row), file.rows))
    if not rows:
        raise UnreadableError("it holds no rows of numbers.")
    headings = sorted(line for line in (*file.comments, *file.rows) if line.line < rows[0].line)
    header = _header(headings, rows[0], columns, needed) or list(columns)
    table, named = [], [name for name in header if name]
    first: tuple[int, int] | None = None
    for row in rows:
        names, cells = header, _by_tabs(row.text, len(header))
        if cells is None:
            names, cells = named, split_values(row.text)
        found = {name: Token(row.line, cell) for name, cell in zip(names, cells, strict=False)}
        if not found.keys() >= set(wanted := list(columns)[:needed]) & set(header):
            raise row.error(
                f"the row has {len(cells)} value(s), but needs {needed}: {', '.join(wanted)}."
            )
        count = len(named) if names is header else len(cells)
        if count != (first := first or (count, row.line))[0]:
            raise row.error(f"the row has {count} values, but line {first[1]} has {first[0]}.")
        table.append(found)
    return table


def _starts_with_number(row: Token) -> bool:
    return any(map(NUMBER.match, split_values(row.text)[:2]))


def _header(
    headings: list[Token], row: Token, columns: Mapping[str, str], needed: int
) -> list[str] | None:
    """The last heading that names most of the needed columns, with those names as in `columns`."""
    usual = list(columns)[:needed]
    for heading in reversed(headings):
        text = _UNITS.sub("", heading.text.lower().replace("\xa0", " "))
        if "\t" in text.strip():
            cells = _tab_cells(text)
        else:
            cells = split_values(_NAME_OF_WORDS.sub(lambda name: name[0].replace(" ", ""), text))
            if len(cells) != len(split_values(row.text)):  # It may be prose.
                continue
        names = [_column(re.sub(r"[\W_]", "", cell), columns) for cell in cells]
        while names and not names[-1]:
            names.pop()
        if 2 * len(set(usual) & set(names)) <= needed:
            continue
        if all(a == b or a not in columns for a, b in zip(names, usual, strict=False)):
            # With the known names in their usual places, the unknown ones are the usual columns.
            names += [""] * (needed - len(names))
            names[:needed] = [a if b in names else b for a, b in zip(names, usual, strict=False)]
        for name in columns:
            if names.count(name) > 1 or (name in usual and name != "length" and name not in names):
                raise heading.error(f"the header must have one column {name!r}. Rename one.")
        return names
    return None


def _column(name: str, columns: Mapping[str, str]) -> str:
    return next((key for key, pattern in columns.items() if re.fullmatch(pattern, name)), name)


def _tab_cells(text: str) -> list[str]:
    return [cell.strip() for cell in _ROW_END.sub("", text).lstrip().split("\t")]


def _by_tabs(text: str, width: int) -> list[str] | None:
    """A row's cells if it has `width` of them between tabs. Only so can an empty cell be placed."""
    cells = [" ".join(split_values(cell)) for cell in _tab_cells(text)]
    fits = len(cells) >= width and not any(cells[width:]) and not any(" " in c for c in cells)
    return cells[:width] if fits else None
