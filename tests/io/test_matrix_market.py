"""Matrix Market files, whatever their name, and other text whose numbers are no table."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchvi.io import read_array

X = np.array([[0.5, -1.25, 0.0], [2.0, 0.0, 1e-3]])
TEXT = "%%MatrixMarket matrix coordinate real general\n% A note\n2 3 2\n1 1 0.5\n2 3 -4\n"


@pytest.mark.parametrize("name", ["A.mtx", "A.txt", "A.csv", "A.mm", "A.mat", "A"])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("matrix", [X, X.T @ X, X * (1 + 2j), (4 * X).astype(int)])
def test_what_scipy_writes(tmp_path, name, layout, matrix):
    with (tmp_path / name).open("wb") as file:
        scipy.io.mmwrite(file, layout(matrix), precision=17)
    assert read_array(tmp_path / name).tolist() == matrix.tolist()


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        ("\n" + TEXT.upper().replace("\n", " \n\n").strip()).encode(),
    ],
)
def test_however_it_was_saved(tmp_path, data):
    (tmp_path / "A.txt").write_bytes(data)
    assert read_array(tmp_path / "A.txt").tolist() == [[0.5, 0, 0], [0, 0, -4]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace("0.5", "0,5"), "0,5"),
        (TEXT.replace("0.5", "0.5D+01"), "D"),
        (TEXT.replace("real", "integer"), "says 'integer'"),
        (TEXT.replace("real", "pattern"), "says 'pattern'"),
        (TEXT.replace("2 3 2", "2 3 3"), "damaged"),
        (TEXT.replace("2 3 2", "2 2 2"), "damaged"),
        (TEXT.replace("2 3 2", f"2 3 {10**12}"), "the limit is"),
        ("# name: A\n# type: sparse matrix\n# nnz: 2\n1 1 0.5\n2 3 -4\n", "Octave"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    (tmp_path / "A.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_array(tmp_path / "A.txt")
