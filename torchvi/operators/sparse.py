"""A sparse matrix as an operator."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from torchvi._core.compat import raw_indices
from torchvi._core.tensors import Array, as_tensor, has_own_dtype, on_host, require, tracing
from torchvi.operators._csr import Compressed, Pattern, multiply, silence_beta_notice
from torchvi.operators.base import LinearOperator

_OUTSIDE = "{} has an index outside its shape, {}. Indices start at 0."


class Sparse(LinearOperator):
    """x ↦ Mx for a sparse matrix M.

    Entry k of `values`, `(*batch, nonzeros)`, stands at `rows[k]`, `columns[k]`. The entries are
    in row-major order and none is repeated. A batch of matrices shares the union of its patterns.

    Args:
        matrix: a torch sparse tensor `(*batch, m, n)` of any layout, or a SciPy sparse matrix.
        name: what error messages call the matrix.

    Examples:
        >>> import torch
        >>> A = Sparse(torch.tensor([[0.0, 2.0], [3.0, 0.0]]).to_sparse())
        >>> A.rows, A.columns, A.values
        (tensor([0, 1]), tensor([1, 0]), tensor([2., 3.]))
        >>> A.with_values(torch.tensor([1.0, -1.0]))([5, 7])
        tensor([ 7., -5.])
    """

    _unnamed = ("values",)
    rows: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: Any, *, name: str = "matrix") -> None:
        if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
            (m, n), rows, columns, values = _scipy_entries(matrix, name)
        else:
            (m, n), *entries = _entries(_as_coordinates(matrix, name))
            # Copies, since torch cannot compile views into a sparse tensor.
            rows, columns, values = (tensor.clone() for tensor in entries)
        super().__init__((m, n))
        narrow = torch.int32 if max(m, n, len(rows)) < 2**31 else torch.int64
        self.register_buffer("rows", rows)
        self.register_buffer("columns", columns)
        by_row = Compressed(_starts(rows, m).to(narrow), columns.to(narrow), None)
        by_column = _by_column(by_row, rows, n)
        for key, indices in {
            "_row_starts": by_row.starts,
            "_row_indices": by_row.indices,
            "_column_starts": by_column[0],
            "_column_indices": by_column[1],
            "_column_order": by_column[2],
        }.items():
            self.register_buffer(key, indices.to(narrow))
        self.is_complex = values.is_complex()
        if isinstance(matrix, nn.Parameter):  # Its owner's optimiser must still reach it.
            self.matrix, self._dims["values"] = matrix, 1
        else:
            self.hold("values", values, dims=1, allow_complex=True)

    def with_values(self, values: Array) -> Self:
        """The same pattern with other values.

        Args:
            values: `(*batch, nonzeros)`, in the order of `rows` and `columns`. It may be a
                parameter.

        Returns:
            A new operator, which shares this one's indices.
        """
        tensor = as_tensor(values, "values", allow_complex=True)
        if (shape := tuple(tensor.shape))[-1:] != (len(self.rows),):
            raise ValueError(
                f"values has shape {shape}, but the pattern has {len(self.rows)} entries. "
                f"Samples are rows: (*batch, {len(self.rows)})."
            )
        twin = type(self).__new__(type(self))
        LinearOperator.__init__(twin, self.shape)
        for key, indices in self._buffers.items():
            if key != "values":
                twin.register_buffer(key, indices)
        twin.hold("values", values, dims=1, allow_complex=True)
        twin.is_complex = tensor.is_complex()
        return twin

    def matvec(self, x: Tensor) -> Tensor:
        return multiply(self._pattern(), self.read("values", x), x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return multiply(self._pattern().transposed, self.read("values", y).conj(), y)

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        values = self.read("values", self._like(like))
        zeros = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        places = self.rows * self.shape[1] + self.columns
        return zeros.index_add(-1, places, values).unflatten(-1, self.shape)

    def _pattern(self) -> Pattern:
        held: dict[str, Any] = self._buffers
        return Pattern(
            held["rows"],
            held["columns"],
            Compressed(held["_row_starts"], held["_row_indices"], None),
            Compressed(held["_column_starts"], held["_column_indices"], held["_column_order"]),
        )

    def _sources(self) -> list[Tensor] | None:
        return None if self._opaque else [self.rows, self.columns, self.values]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Torch would cast a compressed parameter in name only, and leave its values as they were.
        matrix = self._parameters.get("matrix")
        if matrix is not None and matrix.layout == torch.sparse_csr:
            moved = fn(matrix.detach())
            if (moved.dtype, moved.device) != (matrix.dtype, matrix.device):
                self.matrix = nn.Parameter(moved, matrix.requires_grad)
        return super()._apply(fn, recurse)

    def __getattr__(self, name: str) -> Any:
        if name == "values" and "matrix" in self._parameters:
            return _entries(self.matrix.to_sparse_coo())[-1]
        return super().__getattr__(name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        if (matrix := self._parameters.get("matrix")) is not None:  # Torch cannot copy this one.
            memo.setdefault(id(matrix), nn.Parameter(matrix.detach().clone(), matrix.requires_grad))
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


def is_sparse(value: object) -> bool:
    """Whether `value` is a sparse matrix of torch's or of SciPy's."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return scipy.sparse.issparse(value)


def _as_coordinates(matrix: Any, name: str) -> Tensor:
    """`matrix`, checked, as a torch tensor in coordinate layout."""
    if not is_sparse(matrix):
        raise TypeError(
            f"{name} must be a torch or SciPy sparse matrix, but got a dense "
            f"{type(matrix).__name__}. Pass it as it is, or call .to_sparse() on a tensor."
        )
    if not isinstance(matrix, Tensor):
        coo = matrix.tocoo()
        coordinates = np.stack(coo.coords if hasattr(coo, "coords") else (coo.row, coo.col))
        matrix = torch.sparse_coo_tensor(
            torch.from_numpy(coordinates).long(),
            as_tensor(coo.data.copy(), name, allow_complex=True),
            coo.shape,
            check_invariants=False,
        )
    if matrix.ndim < 2 or matrix.dense_dim() > 0:
        raise ValueError(
            f"{name} must be a matrix (m, n) or a batch of them, sparse in every dimension, but "
            f"has shape {tuple(matrix.shape)} with {matrix.dense_dim()} dense dimension(s)."
        )
    if matrix.requires_grad and matrix.layout not in (torch.sparse_coo, torch.sparse_csr):
        raise TypeError(
            f"{name} requires gradients, which torch does not give in {matrix.layout}. "
            "Build it with torch.sparse_coo_tensor."
        )
    if not tracing():
        silence_beta_notice()
    # Outside inference mode, torch cannot take apart a sparse tensor that was made inside it.
    matrix = (matrix.clone() if matrix.is_inference() else matrix).to_sparse_coo()
    indices = raw_indices(matrix).T
    inside = (indices >= 0) & (indices < indices.new_tensor(matrix.shape))
    require(inside, _OUTSIDE.format(name, tuple(matrix.shape)))
    return matrix if has_own_dtype(matrix) else matrix.long()


def _entries(matrix: Tensor) -> tuple[torch.Size, Tensor, Tensor, Tensor]:
    """The shape, rows, columns and values of a matrix, or a batch, in coordinate layout."""
    matrix = matrix.coalesce()
    shape, values, (*samples, rows, columns) = matrix.shape[-2:], matrix.values(), matrix.indices()
    if not samples:
        return shape, rows, columns, values
    places, slots = (rows * shape[1] + columns).unique(return_inverse=True)
    values = values.new_zeros(*matrix.shape[:-2], len(places)).index_put((*samples, slots), values)
    return shape, places // shape[1], places % shape[1], values


def _scipy_entries(matrix: Any, name: str) -> tuple[tuple[int, int], Tensor, Tensor, Tensor]:
    """`_entries` of a SciPy matrix. SciPy orders them in linear time, where torch would sort."""
    if matrix.format in ("csr", "csc"):  # SciPy does not check indices that are given compressed.
        limit = matrix.shape[matrix.format == "csr"]
        if matrix.indices.size and not 0 <= matrix.indices.min() <= matrix.indices.max() < limit:
            raise ValueError(_OUTSIDE.format(name, matrix.shape))
    if not tracing():
        silence_beta_notice()
    whole = matrix.dtype.kind in "biu"  # Repeated entries are added, which must not overflow.
    matrix = (matrix.astype(np.int64) if whole else matrix).tocsr(copy=True)
    matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    values = as_tensor(matrix.data, name, allow_complex=True)
    return matrix.shape, torch.from_numpy(rows), torch.from_numpy(matrix.indices).long(), values


def _by_column(by_row: Compressed, rows: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """The starts and the rows of the entries in column-major order, and that order."""
    starts, columns, _ = by_row
    if not on_host(columns):
        order = columns.argsort(stable=True)
        return _starts(columns[order].long(), n), rows[order], order
    places = np.arange(len(rows), dtype=columns.numpy().dtype)
    arrays = places, columns.numpy(), starts.numpy()
    turned = scipy.sparse.csr_array(arrays, (len(starts) - 1, n)).tocsc()
    starts, rows, order = map(torch.from_numpy, (turned.indptr, turned.indices, turned.data))
    return starts, rows, order


def _starts(ordered: Tensor, count: int) -> Tensor:
    """Where each of 0, …, count first appears, or would, in an ascending vector."""
    return torch.searchsorted(ordered, torch.arange(count + 1, device=ordered.device))
