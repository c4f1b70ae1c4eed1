"""Turning the bytes of a text file into text, however it was saved."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\x1a"


class UnreadableError(Exception):
    """The cause, in the user's terms, for which a file cannot be read."""


def decode(data: bytes) -> str:
    """The text without its byte-order mark, and with "\\n" for every kind of line end."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise UnreadableError(
                f"it starts as {encoding}, but is cut short or damaged."
            ) from None
        text = data.decode("cp1252", errors="replace")  # Other code pages differ only in letters.
    if "\0" in text:
        raise UnreadableError("it is not text. If it is a workbook, export it as CSV.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\N{MINUS SIGN}", "-")
