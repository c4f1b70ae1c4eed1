"""Binary formats, shapes, keys and writing."""

import io
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchvi._core.atomic import whole_file
from torchvi.io import read_array, write_array

X = np.array([[0.5, -1.25, 0.0], [2.0, 0.0, 1e-3]])


def read(path, **options):
    return read_array(path, name="data.signals", **options)


def refusal(path, **options):
    with pytest.raises(ValueError, match=r"^data\.signals: ") as caught:
        read(path, **options)
    assert str(path) in str(caught.value)
    return str(caught.value)


def saved(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    return tmp_path / "x.npy"


SAVERS = {
    "plain.npy": np.save,
    "big-endian.npy": lambda p, x: np.save(p, x.astype(">f8")),
    "fortran.npy": lambda p, x: np.save(p, np.asfortranarray(x)),
    "plain.npz": np.savez,
    "compressed.npz": lambda p, x: np.savez_compressed(p, anything=x),
    "csr.npz": lambda p, x: scipy.sparse.save_npz(p, scipy.sparse.csr_array(x)),
    "coo.npz": lambda p, x: scipy.sparse.save_npz(p, scipy.sparse.coo_array(x)),
    "plain.pt": lambda p, x: torch.save(torch.tensor(x), p),
    "parameter.pth": lambda p, x: torch.save({"w": torch.nn.Parameter(torch.tensor(x))}, p),
    "view.pt": lambda p, x: torch.save([torch.tensor(x.T.copy()).T], p),
    "sparse.pt": lambda p, x: torch.save(torch.tensor(x).to_sparse(), p),
    "plain.mat": lambda p, x: scipy.io.savemat(p, {"a_long_name": x}),
    "compressed.MAT": lambda p, x: scipy.io.savemat(str(p), {"x": x}, False, do_compression=True),
    "v4.mat": lambda p, x: scipy.io.savemat(p, {"abc": x}, format="4"),
    "sparse-v4.mat": lambda p, x: scipy.io.savemat(p, {"A": scipy.sparse.csc_array(x)}, format="4"),
    "sparse.mat": lambda p, x: scipy.io.savemat(p, {"A": scipy.sparse.csc_array(x)}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_reads_what_libraries_save(tmp_path, name):
    SAVERS[name](tmp_path / name, X)
    result = read(tmp_path / name, columns=3)
    assert result.is_contiguous()
    torch.testing.assert_close(result, torch.tensor(X), rtol=0, atol=0)


@pytest.mark.parametrize("name", SAVERS)
def test_complex_arrays(tmp_path, name):
    z = X + 1j * X[::-1]
    if name != "big-endian.npy":
        SAVERS[name](tmp_path / name, z)
    else:
        np.save(tmp_path / name, z.astype(">c16"))
    torch.testing.assert_close(read(tmp_path / name), torch.tensor(z), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["fortran.npy", "plain.npz", "plain.pt", "compressed.MAT"])
def test_a_stack_keeps_its_dimensions_or_has_an_image_a_row(tmp_path, name):
    stack = np.arange(24, dtype="c8").reshape(2, 3, 4) * 1j
    SAVERS[name](path := tmp_path / name, stack)
    assert (read(path).dtype, read(path).tolist()) == (torch.complex64, stack.tolist())
    assert read(path, columns=12).tolist() == [image.ravel().tolist() for image in stack]
    assert read(f"{path}:samples=columns")[3].tolist() == stack[:, :, 3].tolist()


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    torch.save(torch.ones(2), tmp_path / "x.pt")
    monkeypatch.setattr(torch, "load", fail)
    assert "too large for the memory" in refusal(tmp_path / "x.pt")


def test_options_that_cannot_apply_are_refused(tmp_path):
    assert "only to text" in refusal(f"{saved(tmp_path, X)}:header=yes")
    assert "header=2 is not one of" in refusal(f"{saved(tmp_path, X)}:header=2")


def test_reads_big_endian_matlab_doubles_stored_as_bytes(tmp_path):
    fields = struct.pack(">4I", 6, 8, 6, 0) + struct.pack(">4I", 5, 8, 2, 2)
    fields += struct.pack(">HH4s", 1, 1, b"x") + struct.pack(">HH4B", 4, 2, 1, 2, 3, 4)
    path = tmp_path / "x.mat"
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + struct.pack(">II", 14, 48) + fields)
    assert scipy.io.loadmat(path)["x"].tolist() == read(path).tolist() == [[1, 3], [2, 4]]
    assert read(path).dtype == torch.float64


@pytest.mark.parametrize(
    ("values", "dtype", "wanted"),
    [
        ([1, 0], bool, torch.float32),
        ([1, 65535], ">u2", torch.float32),
        ([1, -(2**24) - 1], "i4", torch.float64),
        ([1, 0.5], "f2", torch.float32),
        ([1, 0.5], "f4", torch.float32),
    ],
)
def test_no_digit_is_lost_to_the_dtype(tmp_path, values, dtype, wanted):
    result = read(saved(tmp_path, np.array(values, dtype)))
    assert (result.dtype, result.tolist()) == (wanted, [values])


@pytest.mark.filterwarnings("ignore:ComplexHalf")
@pytest.mark.parametrize(
    "dtype", ["uint16", "uint32", "uint64", "bfloat16", "float8_e4m3fn", "complex32"]
)
def test_every_dtype_of_torch(tmp_path, dtype):
    torch.save({"x": torch.tensor([1.0, 448.0]).to(getattr(torch, dtype))}, tmp_path / "x.pt")
    assert read(tmp_path / "x.pt").tolist() == [[1, 448]]


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4)])
def test_one_signal_is_one_row(tmp_path, shape):
    path = saved(tmp_path, np.ones(shape))
    assert read(path).shape == read(path, columns=4).shape == (1, 4)


@pytest.mark.parametrize(
    ("array", "columns", "cause"),
    [
        (X.T, 3, "transposed"),
        (X, 5, "shape (2, 3), but each row must have 5"),
        (np.ones((2, 2, 2)), 3, "each row must have 3"),
        (np.ones((3, 3, 2)), 9, "samples=columns"),
        (np.ones((0, 3)), None, "empty"),
        (np.array([[1, 2, 3], [4, 5, np.nan]]), None, "row 2, column 3"),
        (np.array([1, -np.inf]), None, "is -inf"),
        (np.full((1, 1, 2), complex(0, np.nan)), None, "entry (1, 1, 1)"),
        (np.array(["a"]), None, "not numbers"),
    ],
)
def test_unfit_arrays_are_refused_with_the_cause(tmp_path, array, columns, cause):
    assert cause in refusal(saved(tmp_path, array), columns=columns)


@pytest.mark.parametrize(
    ("suffix", "save"),
    [
        (".npz", lambda p, d: np.savez(p, **d)),
        (".mat", scipy.io.savemat),
        (".pt", lambda p, d: torch.save({k: torch.tensor(v) for k, v in d.items()}, p)),
    ],
)
def test_keys(tmp_path, suffix, save):
    save(path := tmp_path / f"both{suffix}", {"x": X, "y": 2 * X})
    assert read(path, key="y").tolist() == (2 * X).tolist()
    assert read(f"{path}:y", key="x").tolist() == (2 * X).tolist()
    assert "holds x, y." in refusal(path)
    assert "holds x, y, but no 'A'" in refusal(path, key="A")
    assert "no 'z'" in refusal(f"{path}:z", key="x")
    save(path, {"only": X})
    assert read(path, key="A").tolist() == X.tolist()


def test_missing_and_foreign_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"data\.signals: .*absent\.npy"):
        read(tmp_path / "absent.npy")
    assert "folder" in refusal(tmp_path)
    for name, content, cause in [
        ("x.xlsx", b"PK", "as CSV"),
        ("x.npy", b"", "empty"),
        ("x.npy", b"1.0,2.0,3.0\n", "not a .npy file"),
        ("x.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "damaged"),
        ("x.mat", b"# Created by Octave", "'-v7'"),
    ]:
        (tmp_path / name).write_bytes(content)
        assert cause in refusal(tmp_path / name)
    scipy.io.savemat(tmp_path / "x.mat", {"x": {"field": X}, "y": X, "z": X * 1j})
    assert "struct" in refusal(tmp_path / "x.mat", key="x")
    assert read(tmp_path / "x.mat", key="z").tolist() == (X * 1j).tolist()


def test_nothing_is_unpickled(tmp_path):
    marker = tmp_path / "ran"

    class Touch:
        def __reduce__(self):
            return Path.touch, (marker,)

    objects = np.array([Touch()])
    np.save(tmp_path / "x.npy", objects)
    np.savez(tmp_path / "x.npz", objects)
    torch.save(Touch(), tmp_path / "x.pt")
    for name in ("x.npy", "x.npz", "x.pt"):
        assert "never unpickled" in refusal(tmp_path / name)
    (tmp_path / "x.pt").write_bytes(pickle.dumps(Touch()))
    assert "torch.save" in refusal(tmp_path / "x.pt")
    assert not marker.exists()


@pytest.mark.parametrize(("rows", "cause"), [(10**12, "the limit is"), (10**7, "cut short")])
def test_a_header_may_not_claim_too_much(tmp_path, rows, cause):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (rows, 2)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "x.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    assert cause in refusal(tmp_path / "x.npy")
    assert cause in refusal(tmp_path / "x.npz")


def test_small_files_may_not_stand_for_huge_arrays(tmp_path):
    huge = scipy.sparse.csc_array((10**8, 1000))
    scipy.sparse.save_npz(tmp_path / "x.npz", huge)
    scipy.io.savemat(tmp_path / "x.mat", {"A": huge})
    torch.save(torch.ones(1).expand(huge.shape), tmp_path / "x.pt")
    for name in ("x.npz", "x.mat", "x.pt"):
        assert "the limit is" in refusal(tmp_path / name)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", ".mat", ".h5", ".csv"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_what_is_written_reads_back(tmp_path, suffix, dtype):
    path = tmp_path / "new" / f"x{suffix}"
    for x in (torch.randn(3, 5).T * 1e-7, torch.arange(10).view(5, 2), torch.randn(4)):
        x = x.to(dtype).requires_grad_()
        write_array(path, x)
        assert torch.equal(read(path).to(dtype), torch.atleast_2d(x))
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "x.csv").write_text("old")

    def interrupted():
        with whole_file(path) as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    with pytest.raises(ValueError, match="Cannot write"):
        write_array(path, torch.ones(2, 2, 2))
    with pytest.raises(ValueError, match=r"must end in one of \.npy"):
        write_array(tmp_path / "x.json", torch.ones(2))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.filterwarnings("ignore")  # Python warns of odd escapes in a damaged .npy header.
@pytest.mark.parametrize("name", [*SAVERS, "comma.csv", "wide.txt"])
def test_damaged_files_get_only_clear_errors(tmp_path, name):
    path, random = tmp_path / name, np.random.default_rng(0)
    if name in SAVERS:
        SAVERS[name](path, X)
    else:
        text = 'Title\n"a";b;c\n0,5;-1,25;0\n2;0;1e-3\n'
        path.write_text(text, "utf-16" if name == "wide.txt" else "utf-8")
    sound, messages = path.read_bytes(), []
    for _ in range(150):
        at, length = random.integers(len(sound)), random.integers(1, 9)
        patch = [random.bytes(length), b"\xff" * length, b"\0" * length, b""][random.integers(4)]
        resume = [at + len(patch), at + len(patch), at + length, len(sound)][random.integers(4)]
        path.write_bytes(sound[:at] + patch + sound[resume:])
        try:
            result = read(path)
        except ValueError as error:
            messages.append(str(error))
        else:
            assert result.ndim == 2
            assert result.isfinite().all()
            if name.endswith((".npz", ".pt", ".pth", ".MAT")):  # These carry checksums.
                assert result.tolist() == X.tolist()
    assert len(messages) > 40
    assert all(m.startswith(f"data.signals: cannot use {path}: ") for m in messages)
