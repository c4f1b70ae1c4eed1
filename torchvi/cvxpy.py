"""torchvi as a solver for cvxpylayers: CVXPY does the modelling, and `tv.qp` the rest."""

from typing import Any, NamedTuple, Unpack

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchvi.auto.qp import qp
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.operators.sparse import Sparse

try:
    from cvxpylayers.interfaces.base import SolverInterface
except ImportError as error:
    raise ModuleNotFoundError(
        "torchvi.cvxpy needs cvxpylayers 1.2 or later. Run: pip install --upgrade cvxpylayers",
        name="cvxpylayers",
    ) from error

__all__ = ["Solver"]

_UNSUPPORTED = {
    "exp": "exponential cones, which come from atoms such as exp, log, entr and logistic",
    "psd": "semidefinite cones, which come from PSD variables, >> and atoms such as lambda_max",
    "p3d": "power cones",
    "pnd": "power cones",
}


class Solver(SolverInterface):
    """Solves and differentiates a `CvxpyLayer`'s whole batch by `tv.qp`.

    It takes linear, quadratic and second-order-cone models. A sample that fails is reported as in
    `tv.qp`, and the others keep their answers and gradients.

    Args:
        **options: those of every solver. The `solver_args` of a call override them.

    Examples:
        >>> import cvxpy as cp
        >>> from cvxpylayers.torch import CvxpyLayer
        >>> x, scores = cp.Variable(3), cp.Parameter(3)
        >>> model = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [cp.sum(x) == 1, x >= 0])
        >>> sparsemax = CvxpyLayer(model, [scores], [x], solver=Solver())
        >>> sparsemax(torch.tensor([1.0, 0.5, -2.0]))[0].float()
        tensor([0.7500, 0.2500, 0.0000])
    """

    # CVXPY writes the model as it would for Clarabel, which does not run: minimise ½xᵀPx + qᵀx with
    # Mx + c in a product of the zero cone, the orthant and second-order cones, in that order.
    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def __init__(self, **options: Unpack[Options]) -> None:
        ResolvedOptions.of(options)
        self.options = options

    def setup(self, ctx: Any) -> None:
        for kind, cones in _UNSUPPORTED.items():
            if getattr(ctx.cone_dims, kind, None):
                raise ValueError(
                    f"The model needs {cones}, but torchvi takes only linear, quadratic and "
                    "second-order-cone models. Leave out solver= to use cvxpylayers' own. For an "
                    "entropy term over linear constraints, tv.qp has entropy=."
                )
        # One solver may serve several layers, and a solve gets only this object of its layer's.
        ctx.cone_dims.torchvi_layout = ctx, _arguments(ctx)

    def solve_torch_batch(
        self,
        P: Tensor | None,
        q: Tensor,
        A: Tensor,
        dims: Any,
        solver_args: Any,
        needs_grad: bool,
    ) -> tuple[Tensor, Tensor, Any]:
        ctx, arguments = dims.torchvi_layout
        batched = {place for place, size in enumerate(ctx.batch_sizes) if size}
        given = {"P": P, "q": q, "A": A}
        leaves = {
            name: t.detach().requires_grad_(needs_grad)
            for name, t in given.items()
            if t is not None
        }
        with torch.set_grad_enabled(needs_grad):
            data: dict[str, Any] = {"P": None} | {
                name: argument.read(leaves, batched) for name, argument in arguments.items()
            }
            data["q"] = data["q"].expand(len(q), -1)
            solution = qp(**data, cones=dims.soc, **self.options | solver_args)
            outputs = solution.x, -torch.cat([solution.equality, solution.inequality], -1)
        return outputs[0].detach(), outputs[1].detach(), (leaves, outputs)

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[Any, Any, Any]:
        leaves, (x, dual) = saved_state
        if not x.requires_grad:  # The parameters change only the objective's constant.
            return None, None, None
        found = torch.autograd.grad(
            [x, dual][: 1 + dual.requires_grad],
            list(leaves.values()),
            [dprimal, ddual][: 1 + dual.requires_grad],
            retain_graph=True,
            allow_unused=True,
        )
        gradients = dict(zip(leaves, found, strict=True))
        return gradients.get("P"), gradients["q"], gradients["A"]


class _Argument(NamedTuple):
    """Where one argument of `qp` lies among the values that cvxpylayers computes."""

    source: str
    """P, q or A. The last has the entries of [M, c]."""
    places: Tensor
    sign: int
    pattern: Sparse
    """A vector is a matrix of one column."""
    is_vector: bool
    parameters: set[int]
    """Those that it depends on, by their places in the layer's call."""

    def read(self, sources: dict[str, Tensor], batched: set[int]) -> Sparse | Tensor:
        values = sources[self.source]
        if not self.parameters:
            values = values.detach()
        if not self.parameters & batched:
            # Samples that share a matrix share its factors. The first gets the whole gradient,
            # which cvxpylayers sums over the batch on the way to a parameter that they share.
            values = values[0]
        matrix = self.pattern.to(values.device).with_values(self.sign * values[..., self.places])
        return matrix.to_dense().squeeze(-1) if self.is_vector else matrix


def _arguments(ctx: Any) -> dict[str, _Argument]:
    """The arguments of `qp` that the layer's model has."""
    n, zero, owners = ctx.q.shape[0] - 1, ctx.cone_dims.zero, _owners(ctx)
    maps = {"P": ctx.reduced_P.reduced_mat, "q": ctx.q, "A": ctx.reduced_A.reduced_mat}

    def argument(source: str, numbers: Any, is_vector: bool, sign: int = 1) -> _Argument:
        numbers = numbers.tocsr().sorted_indices()
        places = torch.from_numpy(numbers.data - 1).long()
        used = scipy.sparse.csr_array(maps[source])[places.numpy()].indices
        parameters = set(owners[used].tolist()) - {-1}
        return _Argument(source, places, sign, Sparse(numbers), is_vector, parameters)

    found = {"q": argument("q", scipy.sparse.csr_array(np.arange(1, n + 1)[:, None]), True)}
    if ctx.reduced_P.problem_data_index is not None:
        found["P"] = argument("P", _numbered(*ctx.reduced_P.problem_data_index), False)
    if ctx.reduced_A.problem_data_index is not None:
        numbers = _numbered(*ctx.reduced_A.problem_data_index)
        for matrix, side, rows in ("A", "b", numbers[:zero]), ("G", "h", numbers[zero:]):
            if rows.shape[0]:
                found[matrix] = argument("A", rows[:, :n], False, sign=-1)
                found[side] = argument("A", rows[:, n:], True)
    return found


def _numbered(rows: Any, column_starts: Any, shape: tuple[int, int]) -> Any:
    """A pattern in compressed columns, whose entries are their own places counted from 1."""
    return scipy.sparse.csc_array((np.arange(1, len(rows) + 1), rows, column_starts), shape)


def _owners(ctx: Any) -> Any:
    """The parameter that each entry of cvxpylayers' stacked vector belongs to. The last is a 1."""
    sizes = [
        parameter.size if triangle is None else len(triangle[0])
        for parameter, triangle in zip(ctx.parameters, ctx.param_triu_indices, strict=True)
    ]
    order = np.argsort(ctx.user_order_to_col_order)
    return np.append(np.repeat(order, np.array(sizes, np.int64)[order]), -1)
