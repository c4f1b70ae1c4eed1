"""Handing a batch of LASSOs to the compiled kernel as plain arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.vectors import positive_or, times
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.solution import Status
from torchvi.problems.base import Iterate
from torchvi.problems.lasso.problem import Lasso

# The Gram matrix pays from one sample for so many columns, and may have so many entries.
_COLUMNS_A_SAMPLE, _GRAM_ENTRIES = 60, 2**25
# A support is given up when factoring it has cost as much as a first-order method would. That
# takes about this many multiplications for each entry of A, and this many more for the batch.
_FIRST_ORDER_WORK, _FIRST_ORDER_START = 300, 2e9
_SMALLEST_CAPACITY, _LARGEST_CAPACITY = 256, 2048
# If most of so many samples outgrow their capacity, the others are not tried.
_TRIAL = 8
_WIDENED_ENTRIES = 2**17


class Inputs(NamedTuple):
    """The tensors of a LASSO, with constants for those that were left out."""

    A: Tensor
    y: Tensor
    level: Tensor
    weights: Tensor
    l2: Tensor
    row_weights: Tensor

    @classmethod
    def of(cls, problem: Lasso, like: Tensor) -> "Inputs":
        data, regulariser, one = problem.data, problem.regulariser, like.new_ones(1)
        return cls(
            data.A.to_dense(like),
            data.read("y", like),
            problem.level(like),
            one if regulariser.weights is None else regulariser.read("weights", like),
            like.new_zeros(1) if data.l2 is None else data.read("l2", like),
            one if data.row_weights is None else data.read("row_weights", like),
        )


class CompiledBatch:
    """The arrays of one solve, which its backward pass uses again."""

    def __init__(self, problem: Lasso, inputs: Inputs, batch: torch.Size) -> None:
        from torchvi._kernels.lasso import batch as kernel
        from torchvi._kernels.lasso.workspace import Dictionary

        self.batch, self.count, self.dtype = batch, batch.numel(), inputs.y.dtype
        self.m, self.n = m, n = inputs.A.shape[-2:]
        _, y, level, weights, l2, rows = inputs
        # Dividing the objective by the largest row weight keeps every column's length below 1.
        self.heaviest = None
        if problem.data.row_weights is not None:
            self.heaviest = heaviest = positive_or(rows.amax(-1, keepdim=True), 1.0)
            self.power = {"penalty": 1, "radius": 0, "noise": 0.5}[problem.form]
            level, l2, rows = level / heaviest**self.power, l2 / heaviest, rows / heaviest
        shared = inputs.A.shape[:-2].numel() == 1
        matrices = self._array(inputs.A.flatten(-2), m * n).reshape(-1, m, n)
        self.y = self._array(y, m)
        self.samples = kernel.Samples(
            _wide(self.y),
            _wide(self._array(level, 1)[:, 0]),
            _wide(self._array(weights, n)),
            _wide(self._array(l2, 1)[:, 0]),
            _wide(self._array(rows, m)),
            ("penalty", "radius", "noise").index(problem.form),
            problem.regulariser.positive,
        )
        self.matrices, self.dictionary, self.finite = matrices[: 0 if shared else None], None, True
        if shared:
            self.dictionary = Dictionary.empty(m, n)
            self.finite = kernel.normalise(_wide(matrices[0]), self.dictionary)
        self.widest = n if problem.data.l2 is not None else min(m, n)
        work = _FIRST_ORDER_WORK * m * n + _FIRST_ORDER_START / max(self.count, 1)
        affordable = min(max(int(work ** (1 / 3)), _SMALLEST_CAPACITY), _LARGEST_CAPACITY)
        self.capacity = min(self.widest, affordable)

    def solve(self, start: Iterate | None, options: ResolvedOptions) -> list[Tensor]:
        """x and the rest of the kernel's `Results`, as tensors with the whole batch."""
        from torchvi._kernels.lasso.batch import Results, solve_samples

        count, m, n, numbers = self.count, self.m, self.n, self.y.dtype
        dictionary, first = self._with_gram()
        single = numbers == np.float32
        x = self.x = first if single and len(first) else np.zeros((count, n), numbers)
        out = self.out = Results(
            x if single else np.empty((0, n), np.float32),
            np.empty((0, n)) if single else x,
            np.zeros((count, m if self.samples.form == 2 else 0)),
            np.zeros(count),
            np.zeros(count),
            np.full(count, Status.MAX_STEPS.value),
            np.zeros(count, np.int64),
        )
        init = np.empty((0, n)) if start is None else _wide(self._array(start.x, n, whole=True))
        # A wide A can fit the rounding in y too, with as many columns as it has rows.
        rtol = float(options.relative(self.dtype))
        rounding = 16 * torch.finfo(self.dtype).eps if n > min(m, 200) else 0.0
        fit = min(rtol, max(rounding, 1e-12)) if self.samples.form else None

        def solve(begin: int, end: int, matrices: Any, A: Any, workspace: Any) -> None:
            workspace.state["max_steps"] = options.max_steps
            solve_samples(
                begin, end, matrices, A, workspace, self.samples, out, first, init, rtol, fit
            )

        tried = _TRIAL if self.capacity < self.widest and count > 2 * _TRIAL else 0
        if not self.finite:
            out.status[:] = Status.NOT_FINITE.value
        else:
            self._run(solve, dictionary, 0, tried)
            if 2 * np.count_nonzero(out.status[:tried] == Status.MAX_STEPS.value) <= tried:
                self._run(solve, dictionary, tried, count)
            else:
                x[tried:] = 0 if start is None else init[tried:]
        if (bad := out.status == Status.NOT_FINITE.value).any():
            x[bad], out.residual[bad] = np.nan, np.nan
        arrays = x, out.dual.astype(numbers), out.penalty, out.residual.astype(numbers), *out[-2:]
        self.results = [self._tensor(array) for array in arrays]
        if self.heaviest is not None:
            heaviest = self.heaviest[..., 0]
            self.results[2] = self.results[2] * heaviest
            self.results[3] = self.results[3] * (heaviest.sqrt() if out.dual.size else heaviest)
        return self.results

    def adjoints(self, grad: Tensor, with_v: bool, with_residual: bool) -> list[Any]:
        """The kernel's `Adjoints` for a gradient in x. Those that are not wanted are None."""
        from torchvi._kernels.lasso.adjoint import Adjoints, solve_adjoints

        count, m, n, numbers = self.count, self.m, self.n, self.y.dtype
        shapes = (count * with_v, n), (count, m), (count * with_residual, m), count, count
        out = Adjoints(*(np.zeros(shape, numbers) for shape in shapes))
        given = self._array(grad, n, whole=True)

        def solve(begin: int, end: int, matrices: Any, A: Any, workspace: Any) -> None:
            solve_adjoints(
                begin, end, matrices, A, workspace, self.samples, self.out, self.x, given, out
            )

        self._run(solve, self.dictionary, 0, count)
        v, image, residual = (self._tensor(a) if len(a) == count else None for a in out[:3])
        mu, level = self._tensor(out.mu), self._tensor(out.level)
        if (heaviest := self.heaviest) is not None:
            v, image = (None if t is None else t / heaviest for t in (v, image))
            level = level / heaviest[..., 0] ** self.power
        return [v, image, residual, mu, level]

    def _with_gram(self) -> tuple[Any, Any]:
        """The dictionary with its Gram matrix and each sample's Aᵀy, if computing those pays."""
        samples, n = self.samples, self.n
        pays = n <= _COLUMNS_A_SAMPLE * self.count and n * n <= _GRAM_ENTRIES
        if self.dictionary is None or len(samples.row_weights) > 1 or not pays:
            return self.dictionary, np.empty((0, n), np.float32)
        A = weighted = torch.from_numpy(self.dictionary.rows)
        y = torch.from_numpy(self.y).float()
        if self.heaviest is not None:
            rows = torch.from_numpy(samples.row_weights[0]).float()
            weighted, y = rows.unsqueeze(-1) * A, torch.where(rows == 0, 0.0, y)
        gram, first = times(weighted.mT, A.mT), times(weighted.mT, y).expand(self.count, n)
        return self.dictionary._replace(gram=gram.numpy()), first.contiguous().numpy()

    def _run(self, solve: Callable[..., None], dictionary: Any, begin: int, end: int) -> None:
        from torchvi._kernels.lasso.workspace import Dictionary, Workspace

        def chunk(first: int, last: int) -> None:
            A = Dictionary.empty(self.m, self.n) if dictionary is None else dictionary
            workspace = Workspace.empty(self.m, self.n, self.capacity)
            # Matrices are widened a few at a time, to save memory.
            size = max(_WIDENED_ENTRIES // (self.m * self.n), 1) if len(self.matrices) else last
            for low in range(begin + first, begin + last, size):
                high = min(low + size, begin + last)
                solve(low, high, _wide(self.matrices[low:high]), A, workspace)

        if end > begin:
            _kernels.run(chunk, end - begin, self.m * self.n * max(self.capacity // 16, 2))

    def _array(self, tensor: Tensor, size: int, whole: bool = False) -> Any:
        """A row for each sample, or just one if they share it."""
        shared = not whole and tensor.shape[:-1].numel() == 1
        batch = tensor.shape[:-1] if shared else self.batch
        return tensor.detach().expand(*batch, size).contiguous().view(batch.numel(), size).numpy()

    def _tensor(self, array: Any) -> Tensor:
        return torch.from_numpy(array).view((*self.batch, *array.shape[1:]))


def _wide(array: Any) -> Any:
    return np.ascontiguousarray(array, np.float64)
