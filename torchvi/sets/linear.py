"""Sets of many linear constraints."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.devices import decompose
from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi._core.tensors import Value, concrete, full_precision, require, widened
from torchvi._core.vectors import divide, norm, times
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.dense import Dense
from torchvi.sets import search
from torchvi.sets.base import Set
from torchvi.sets.polyhedral import onto_inequalities


class Constraints(Set):
    """A set that is given by Ax and b."""

    def __init__(self, A: Matrix, b: Value) -> None:
        super().__init__()
        self.A = as_operator(A, "A")
        self.hold("b", b, dims=1)
        rows = self.A.shape[0]
        if self._vector_sizes().get("b", rows) != rows:
            raise ValueError(
                f"b has size {self._vector_sizes()['b']}, but A has {rows} rows. "
                f"Give b one entry a row: (*batch, {rows})."
            )
        batch_shape(self)
        like = dtype_like(self)
        like = torch.empty(0, dtype=torch.float64) if like is None else widened(like)
        if isinstance(self.A, Dense) and concrete(like) and 0 not in self.A.shape:
            with torch.no_grad(), full_precision(like.device):
                self._refuse_empty(like)

    @property
    def size(self) -> int:
        return self.A.shape[1]

    def _refuse_empty(self, like: Tensor) -> None:
        raise NotImplementedError

    def _unit_rows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A as a matrix with rows of length 1 or 0, and the factor that each row got."""
        matrix = self.A.to_dense(like)
        largest = matrix.detach().abs().amax(-1, keepdim=True)  # It keeps the squares in range.
        factor = divide(1.0, largest * norm(divide(matrix.detach(), largest)), 1.0)
        return factor * matrix, factor.squeeze(-1)


class Affine(Constraints):
    """The affine set {x : Ax = b}. Rows may be zero, or depend on each other.

    A dense A is factored once. Any other is only applied, by conjugate gradients.

    Args:
        A: `(*batch, m, n)`, dense, sparse or an operator.
        b: `(*batch, m)` or a number.

    Examples:
        >>> Affine([[0.0, 0.0], [1.0, 0.0]], [0.0, -1.0])(torch.tensor([0.0, 2.0]))
        tensor([-1.,  2.])
    """

    def project(self, x: Tensor) -> Tensor:
        if 0 in self.A.shape:
            return x
        if not isinstance(self.A, Dense):
            return self._project_by_products(x)
        rows, factor, inverse = self._factored(x)
        b = factor * self.read("b", x)
        for _ in range(2):  # The second pass wins back the digits that conditioning costs.
            x = x - times(inverse, times(rows, x) - b)
        return x

    def _factored(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def factor() -> tuple[Tensor, Tensor, Tensor]:
            rows, factor = self._unit_rows(like)
            noise = search.rounding(like.dtype) * max(self.A.shape) ** 0.5
            inverse = decompose(torch.linalg.pinv, rows.nan_to_num(0, 0, 0), rtol=2 * noise)
            return rows, factor, inverse

        return self.A.derived(("affine", like.dtype, like.device), factor)

    def _refuse_empty(self, like: Tensor) -> None:
        rows, factor, _ = self._factored(like)
        b, point = factor * self.read("b", like), self.project(like.new_zeros(self.size))
        # Data that came as lists may have been rounded to float32 on their way.
        slack = torch.finfo(torch.float32).eps ** 0.75 * (norm(b) + norm(point))
        require(
            ~(norm(times(rows, point) - b) > slack),
            "Affine is empty: rows of A that are zero, or depend on others, disagree with b. "
            "If they only nearly depend on others, use float64.",
        )

    def _project_by_products(self, x: Tensor) -> Tensor:
        A, b = self.A, self.read("b", x)

        def normal(y: Tensor) -> Tensor:
            return A.matvec(A.rmatvec(y))

        with torch.no_grad():
            image, gain = A.matvec(x), A.norm(x).unsqueeze(-1)
            scale, y = gain * norm(x) + norm(b), torch.zeros_like(image - b)
            steps = search.steps_for(x, 100 + 10 * min(A.shape))
            # Asking for more than rounding allows would diverge where rows depend on each other.
            goal = divide(2 * search.rounding(x.dtype) * scale, norm(image - b))
            for _ in range(2):
                y = conjugate_gradient(normal, image - b, y, rtol=goal, max_steps=steps)
            change = A.rmatvec(y)
            error = divide(norm(A.matvec(x - change) - b), scale + gain * norm(change))
        lost = search.report_unfinished(
            error, "Affine", "Check that Ax = b has a solution, scale the rows, or pass A dense."
        )
        y = search.differentiable(lambda y: A.matvec(x - A.rmatvec(y)) - b, y)
        return torch.where(lost, torch.nan, x - A.rmatvec(y))


class Polyhedron(Constraints):
    """The polyhedron {x : Ax ≤ b}, by an active-set method on A as a dense matrix.

    Args:
        A: `(*batch, m, n)`. Rows may be zero, or repeat.
        b: `(*batch, m)` or a number. An entry may be +inf.

    Examples:
        >>> Polyhedron([[1.0, 1.0], [-1.0, 0.0]], [1.0, 0.0])(torch.tensor([-1.0, 3.0]))
        tensor([0., 1.])
    """

    def project(self, x: Tensor) -> Tensor:
        if 0 in self.A.shape:
            return x
        rows, factor = self.A.derived(("unit rows", x.dtype, x.device), lambda: self._unit_rows(x))
        return onto_inequalities(x, rows, factor * self.read("b", x))

    def _refuse_empty(self, like: Tensor) -> None:
        b, zero = self.read("b", like), (self.A.to_dense(like) == 0).all(-1)
        require(
            ~((zero & (b < 0)) | (b == -torch.inf)),
            "Polyhedron is empty: b must be above -inf, and at least 0 where a row of A is zero.",
        )
