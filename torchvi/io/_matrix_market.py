"""Matrix Market files, which their first line tells apart from a table. SciPy does the parsing."""

import io
import re
from pathlib import Path

import numpy as np

from torchvi._core.text import UnreadableError, decode
from torchvi.io._source import Stored, require_bytes, require_shape

_BANNER = re.compile(r"%MatrixMarket(.*)", re.I)
_BYTES_SEARCHED = 256
_COMMENT = re.compile(r"^[ \t]*%.*", re.M)


def is_matrix_market(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_BYTES_SEARCHED).replace(b"\0", b"").decode("latin-1")
    return bool(_BANNER.search(start)) or path.suffix.lower() == ".mtx"


def read_matrix_market(path: Path) -> Stored:
    import scipy.io  # Here, to keep `import torchvi` quick.

    require_bytes(path.stat().st_size)
    if len(parts := _BANNER.split(decode(path.read_bytes()), maxsplit=1)) == 1:
        raise UnreadableError("it lacks the line %%MatrixMarket, which says how to read it.")
    banner, rest = " ".join(["%%MatrixMarket", *parts[1].lower().split()]), parts[2]
    sizes, _, entries = _COMMENT.sub("", rest).strip().partition("\n")
    data = f"{banner}\n{sizes}\n{entries}\n".encode()
    rows, columns, count, layout, field, _ = scipy.io.mminfo(io.BytesIO(data))
    require_shape((count,))
    if entries:
        _require_plain_numbers(entries, layout, field)
    if layout == "array" and not rows * columns:
        return np.empty((rows, columns))
    matrix = scipy.io.mmread(io.BytesIO(data))
    return matrix if layout == "array" else matrix.tocsr()


def _require_plain_numbers(entries: str, layout: str, field: str) -> None:
    """SciPy stops at the first character that it does not expect, and so reads 1,5 as 1."""
    width = 2 * (layout == "coordinate") + {"pattern": 0, "complex": 2}.get(field, 1)
    try:
        values = np.loadtxt(io.StringIO(entries), comments=None, ndmin=2)
    except ValueError as error:
        raise UnreadableError(f"an entry of this Matrix Market file is faulty: {error}") from None
    if values.shape[1] != width or ("integer" in field and (values % 1).any()):
        raise UnreadableError(f"its entries do not fit its first line, which says {field!r}.")
