"""The TNTP file of trips: lines "Origin zone", each followed by entries "zone : trips;"."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

from torchvi._core.text import UnreadableError
from torchvi.traffic.tntp_parser import TntpFile, Token

MAX_NODE_NUMBER = 2**53

_ORIGIN = re.compile(r"\s*origin\s*(\S*)(.*)", re.I)
_ENTRY = re.compile(r"[\s;]*+([^\s:;]++)\s*+:\s*+([^\s:;]++)")
# Entries may have been rounded after they were added up.
_TOTAL_RTOL = 1e-5


class Trips(NamedTuple):
    """A file's demand, by the file's own numbers for the zones."""

    demand: dict[tuple[int, int], float]
    lines: dict[tuple[int, int], int]
    """The line on which each pair stands."""
    zones: dict[int, tuple[str, Token]]
    """Where each zone is first named, and whether as "the origin" or "a destination"."""


def read_trips(file: TntpFile) -> Trips:
    trips, origin = Trips({}, {}, {}), None

    def zone(token: Token, role: str) -> int:
        trips.zones.setdefault(number := token.integer(role, MAX_NODE_NUMBER), (role, token))
        return number

    for row in file.rows:
        if match := _ORIGIN.match(row.text):
            origin = zone(Token(row.line, match[1].rstrip(":;")), "the origin")
            row = Token(row.line, match[2])
        for destination, amount in _entries(row):
            if origin is None:
                raise row.error("trips come before the first line 'Origin'.")
            if (pair := (origin, zone(destination, "a destination"))) in trips.lines:
                raise row.error(
                    f"the trips from {origin} to {pair[1]} were given on line "
                    f"{trips.lines[pair]} already."
                )
            trips.demand[pair], trips.lines[pair] = amount.number("a demand", 0), row.line
    if origin is None:
        raise UnreadableError("it has no line 'Origin'. Check that this is the file of trips.")
    if "TOTAL OD FLOW" in file.metadata:
        _require_total(file.metadata["TOTAL OD FLOW"], sum(trips.demand.values()))
    return trips


def _entries(row: Token) -> list[tuple[Token, Token]]:
    """Each "destination : trips" of a line."""
    entries, end = [], 0
    while match := _ENTRY.match(row.text, end):
        entries.append((Token(row.line, match[1]), Token(row.line, match[2])))
        end = match.end()
    if rest := row.text[end:].replace(";", " ").strip():
        raise row.error(f"{rest[:40]!r} is neither 'Origin zone' nor 'zone : trips;'.")
    return entries


def _require_total(token: Token, total: float) -> None:
    claimed = token.number("<TOTAL OD FLOW>", 0)
    last_digit = 10.0 ** min(int(Decimal(token.text).as_tuple().exponent), 0)
    if not math.isclose(claimed, total, rel_tol=_TOTAL_RTOL, abs_tol=last_digit / 2):
        raise token.error(
            f"<TOTAL OD FLOW> is {token.text}, but the trips add up to {total:.10g}. "
            "If the file is whole, correct that line or remove it."
        )
