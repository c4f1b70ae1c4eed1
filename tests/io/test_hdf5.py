"""HDF5, and MATLAB's -v7.3."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchvi.io import read_array

STACK = np.arange(24.0).reshape(2, 3, 4)


def test_datasets_are_picked_by_their_paths(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file.create_dataset("raw/kspace", data=(STACK * 1j).astype("c8"), compression="gzip")
        file["y"], file["note"] = STACK[0].astype(">i2"), "words"
        file.create_dataset("huge", (10**6, 10**6), "f4", chunks=True)
        file.create_dataset("elsewhere", (2,), "f4", external=str(tmp_path / "other"))
    for key in ("raw/kspace", "/raw/kspace"):
        kspace = read_array(f"{path}:{key}")
        assert (kspace.dtype, kspace.tolist()) == (torch.complex64, (STACK * 1j).tolist())
    assert read_array(path, key="y").tolist() == STACK[0].tolist()
    causes = {"": "note, raw/kspace, y", "note": "not numbers", "huge": "the limit is"}
    for key, cause in (causes | {"elsewhere": "other files"}).items():
        with pytest.raises(ValueError, match=cause):
            read_array(f"{path}:{key}")


def test_matlab_keeps_its_order_of_dimensions(tmp_path):
    sparse = scipy.sparse.csc_array(STACK[0] % 3)
    parts = np.rec.fromarrays([STACK.T, -STACK.T], names="real,imag")
    with h5py.File(path := tmp_path / "x.mat", "w", userblock_size=512) as file:
        file["x"], file["z"], file["text"] = STACK.T, parts, np.uint16([[104], [105]])
        file["none"], file["#refs#/a"] = np.uint64([0, 3]), [1.0]
        file["A/data"], file["A/ir"] = sparse.data, sparse.indices.astype("u8")
        file["A/jc"] = sparse.indptr.astype("u8")
        for key in ("x", "z", "A", "none", "text"):
            file[key].attrs["MATLAB_class"] = np.bytes_("char" if key == "text" else "double")
        file["A"].attrs["MATLAB_sparse"], file["none"].attrs["MATLAB_empty"] = np.uint64(3), 1
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert read_array(path, key="x").tolist() == STACK.tolist()
    assert read_array(path, key="z").tolist() == (STACK - 1j * STACK).tolist()
    assert read_array(path, key="A").tolist() == sparse.toarray().tolist()
    for key, cause in {"": "holds A, none, text, x, z\\.", "none": "empty", "text": "text"}.items():
        with pytest.raises(ValueError, match=f": it.*{cause}"):
            read_array(f"{path}:{key}")


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not folder.exists():
        pytest.skip("This SciPy comes without its test data.")
    for kind in ("double", "matrix", "complex", "sparse", "sparsecomplex", "3dmatrix"):
        for path in folder.glob(f"test{kind}_*.mat"):
            wanted = scipy.io.loadmat(path)[f"test{kind}"]
            wanted = wanted.toarray() if "sparse" in kind else wanted
            assert read_array(path).tolist() == wanted.tolist(), path.name
    angles = read_array(folder / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(angles, [np.arange(9) * np.pi / 4])


def test_without_h5py_the_message_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "x.h5").write_bytes(b"\x89HDF")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ModuleNotFoundError, match=r"h5py is not installed.*\[train\]"):
        read_array(tmp_path / "x.h5")
