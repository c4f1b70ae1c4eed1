"""The compiled active-set method for the LASSO, and the plain arrays that its kernel takes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.batching import batch_shape
from torchvi._core.vectors import positive_or, times
from torchvi.engine.method import Cost, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.stopping import CHECKED_UP_TO, MOST_ERROR
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.adjoint import Adjoint, gradients, solve_adjoint, unheld_zeros
from torchvi.solvers.lasso.inputs import Inputs, Scaled, fit_tolerance, obstacle_to_pivoting

# The Gram matrix pays from one sample for so many columns, and may have so many entries.
_COLUMNS_A_SAMPLE, _GRAM_ENTRIES = 60, 2**25
# A support is given up when factoring it has cost as much as a first-order method would. That
# takes about this many multiplications for each entry of A, and this many more for the batch.
_FIRST_ORDER_WORK, _FIRST_ORDER_START = 300, 2e9
_SMALLEST_CAPACITY, _LARGEST_CAPACITY = 256, 2048
# If most of so many samples outgrow their capacity, the others are not tried.
_TRIAL = 8
_WIDENED_ENTRIES = 2**17
# What the homotopy launches for each column of the support, and in any case.
_LAUNCHES_A_COLUMN, _LAUNCHES = 200, 2000


class ActiveSet(Kernel[Lasso]):
    """Finds each sample's support column by column, and solves on it exactly.

    A step is a column that enters or leaves. The kernel factors AᵀA, so it gives up on a support
    with a condition number beyond about 10⁶, and on ties. The homotopy settles those.
    """

    def obstacle(self, problem: Lasso, options: ResolvedOptions) -> str | None:
        return obstacle_to_pivoting(problem, options)

    def cost(self, problem: Lasso) -> Cost:
        m, n = problem.data.A.shape
        support = min(m, n) / 3
        launches = _LAUNCHES_A_COLUMN * support + _LAUNCHES
        return Cost(batch_shape(problem).numel() * n * (m + support**2 / 2), launches)

    def solve(
        self, problem: Lasso, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        inputs = Inputs.of(problem, like)
        with torch.no_grad():
            work = CompiledBatch(problem, inputs, batch, options)
            x, dual, penalty, residual, scale, error, steps = work.solve(start)

        def pullback(grad: Iterate, needed: Sequence[bool]) -> Gradients:
            lost = ~residual.isfinite()
            known = x.masked_fill(lost, 0.0) if lost.any() else x
            unheld = unheld_zeros(problem, inputs, known, penalty.masked_fill(lost, 1.0), lost)
            adjoint = work.adjoint(grad.x, unheld, needed)
            # What is too ill-conditioned for the kernel gets the homotopy's orthogonal factors.
            if len(doubtful := (adjoint.error > MOST_ERROR).flatten().nonzero()[:, 0]):
                data = Scaled.of(problem, inputs, batch, work.rtol)
                again = solve_adjoint(data, doubtful, known.sign(), unheld, penalty, grad.x)
                for old, new in zip(adjoint, again, strict=True):
                    if old is not None:
                        old.view(work.count, -1)[doubtful] = new
            answer = known, dual, penalty.to(x.dtype)
            return gradients(problem.form, inputs, answer, adjoint, grad, needed)

        adjoint = Pullback(inputs, pullback)
        return Proposal(
            Iterate(x, dual),
            steps[..., 0],
            Residual(residual, scale),
            error[..., 0],
            adjoint=adjoint,
        )


class CompiledBatch:
    """The arrays of one solve, which its backward pass uses again."""

    def __init__(
        self, problem: Lasso, inputs: Inputs, batch: torch.Size, options: ResolvedOptions
    ) -> None:
        from torchvi._kernels.lasso import batch as kernel
        from torchvi._kernels.lasso.workspace import Dictionary

        self.batch, self.count, self.dtype = batch, batch.numel(), inputs.y.dtype
        self.m, self.n = m, n = inputs.A.shape[-2:]
        self.form = problem.form
        _, y, level, weights, l2, rows = inputs
        # A looser tolerance would save next to nothing, and might leave the wrong support.
        self.rtol = min(float(options.relative(self.dtype)), CHECKED_UP_TO)
        self.max_steps, self.exact_fit = options.max_steps, None
        if problem.form != "penalty":
            self.exact_fit = _wide(self._array(fit_tolerance(problem, y, self.rtol), m))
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

    def solve(self, start: Iterate | None) -> list[Tensor]:
        """x and the rest of the kernel's `Results`, as tensors with the whole batch."""
        from torchvi._kernels.lasso.batch import Results, solve_samples

        count, m, n, numbers = self.count, self.m, self.n, self.y.dtype
        dictionary, first = self._with_gram()
        single = numbers == np.float32
        x = self.x = first if single and len(first) else np.zeros((count, n), numbers)
        out = self.out = Results(
            x if single else np.empty((0, n), np.float32),
            np.empty((0, n)) if single else x,
            np.zeros((count, m if self.form == "noise" else 0)),
            np.zeros(count),
            np.full(count, np.inf if self.finite else np.nan),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, np.int64),
        )
        init = np.empty((0, n)) if start is None else _wide(self._array(start.x, n, whole=True))

        def solve(begin: int, end: int, matrices: Any, A: Any, workspace: Any) -> None:
            workspace.state["max_steps"] = self.max_steps
            solve_samples(
                begin,
                end,
                matrices,
                A,
                workspace,
                self.samples,
                out,
                first,
                init,
                self.rtol,
                self.exact_fit,
            )

        tried = _TRIAL if self.capacity < self.widest and count > 2 * _TRIAL else 0
        if self.finite:
            self._run(solve, dictionary, 0, tried)
            if 2 * np.count_nonzero(out.residual[:tried] == np.inf) <= tried:
                self._run(solve, dictionary, tried, count)
            else:
                x[tried:] = 0 if start is None else init[tried:]
        doubtful = ~(out.error <= MOST_ERROR)
        # At a radius of 0, the gradient needs a column that is not in use.
        if self.form == "radius":
            doubtful |= (self.samples.level == 0) & (out.residual < np.inf)
        out.residual[doubtful] = np.inf
        results = [self._tensor(array) for array in (x, out.dual.astype(numbers), *out[3:])]
        if (heaviest := self.heaviest) is not None:
            unit = heaviest.sqrt() if self.form == "noise" else heaviest
            results[2:5] = results[2] * heaviest, results[3] * unit, results[4] * unit
        return results

    def adjoint(self, grad: Tensor, unheld: Tensor | None, needed: Sequence[bool]) -> Adjoint:
        """The adjoint for a gradient in x. The parts that no `needed` input uses are None."""
        from torchvi._kernels.lasso.adjoint import Adjoints, solve_adjoints

        of_A, _, _, of_weights, of_l2, of_rows = needed
        with_v, with_residual = of_A or of_weights or of_l2, of_A or of_rows
        count, m, n, numbers = self.count, self.m, self.n, self.y.dtype
        shapes = (count * with_v, n), (count, m), (count * with_residual, m), count, count, count
        out = Adjoints(*(np.zeros(shape, numbers) for shape in shapes))
        given = self._array(grad, n, whole=True)
        free = np.empty((0, n), bool) if unheld is None else self._array(unheld, n, whole=True)

        def solve(begin: int, end: int, matrices: Any, A: Any, workspace: Any) -> None:
            solve_adjoints(
                begin, end, matrices, A, workspace, self.samples, self.out, self.x, free, given, out
            )

        self._run(solve, self.dictionary, 0, count)
        found: list[Any] = [self._tensor(array) if len(array) == count else None for array in out]
        if (heaviest := self.heaviest) is not None:
            found[:2] = (None if t is None else t / heaviest for t in found[:2])
            found[4] = found[4] / heaviest**self.power
        return Adjoint(*found)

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

        flag = _kernels.stop_flag()

        def chunk(first: int, last: int) -> None:
            A = Dictionary.empty(self.m, self.n) if dictionary is None else dictionary
            workspace = Workspace.empty(self.m, self.n, self.capacity, flag)
            # Matrices are widened a few at a time, to save memory.
            size = max(_WIDENED_ENTRIES // (self.m * self.n), 1) if len(self.matrices) else last + 1
            # An empty range is run too, since that is how the pool has the kernel compiled.
            for low in range(begin + first, begin + max(last, first + 1), size):
                high = min(low + size, begin + last)
                solve(low, high, _wide(self.matrices[low:high]), A, workspace)

        if end > begin:
            cost = self.m * self.n * max(self.capacity // 16, 2)
            _kernels.run(chunk, end - begin, cost, flag=flag)

    def _array(self, tensor: Tensor, size: int, whole: bool = False) -> Any:
        """A row for each sample, or just one if they share it."""
        shared = not whole and tensor.shape[:-1].numel() == 1
        batch = tensor.shape[:-1] if shared else self.batch
        return tensor.detach().expand(*batch, size).contiguous().view(batch.numel(), size).numpy()

    def _tensor(self, array: Any) -> Tensor:
        return torch.from_numpy(array).view(*self.batch, array.shape[1] if array.ndim > 1 else 1)


def _wide(array: Any) -> Any:
    return np.ascontiguousarray(array, np.float64)
