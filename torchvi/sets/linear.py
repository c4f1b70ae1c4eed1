"""Sets of many linear constraints."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi._core.tensors import Value, concrete, full_precision, require, widened
from torchvi._core.vectors import divide, norm, times
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.dense import Dense
from torchvi.sets import search
from torchvi.sets.base import Set
from torchvi.sets.bundle import Bundle
from torchvi.sets.derivatives import needs_derivative, perturbation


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
            return rows, factor, torch.linalg.pinv(rows.nan_to_num(0, 0, 0), rtol=2 * noise)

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

    >>> Polyhedron([[1.0, 1.0], [-1.0, 0.0]], [1.0, 0.0])(torch.tensor([-1.0, 3.0]))
    tensor([0., 1.])
    """

    def project(self, x: Tensor) -> Tensor:
        if 0 in self.A.shape:
            return x
        rows, factor = self.A.derived(("unit rows", x.dtype, x.device), lambda: self._unit_rows(x))
        b = factor * self.read("b", x)
        given = search.aligned((x, 1), (rows, 2), (b, 1))
        point, multipliers, tight, inverse = active_set(*given)
        if not needs_derivative(x, rows, b):
            return point
        # Newton's steps on the optimality conditions, with the tight constraints as equations.
        # They add zero, and each makes the derivatives of one more order right.
        for _ in range(2):
            move = perturbation(x - point - times(rows.mT, multipliers))
            excess = perturbation(times(rows, point) - b.nan_to_num(0, 0, 0))
            back = times(inverse.mT, (excess + times(rows.detach(), move)).gather(-1, tight))
            point = point + (move - back)
            multipliers = multipliers.scatter_add(-1, tight, times(inverse, back))
        return point

    def _refuse_empty(self, like: Tensor) -> None:
        b, zero = self.read("b", like), (self.A.to_dense(like) == 0).all(-1)
        require(
            ~((zero & (b < 0)) | (b == -torch.inf)),
            "Polyhedron is empty: b must be above -inf, and at least 0 where a row of A is zero.",
        )


def _empty_results(x: Tensor, rows: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    batch = torch.broadcast_shapes(x.shape[:-1], rows.shape[:-2], b.shape[:-1])
    m, n = rows.shape[-2:]
    tight = x.new_zeros(*batch, min(m, n), dtype=torch.long)
    return x.new_empty(*batch, n), x.new_zeros(*batch, m), tight, x.new_empty(*tight.shape, n)


@search.as_operation(_empty_results)
def active_set(x: Tensor, rows: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The projection, its multipliers, the tight rows and their transposed pseudo-inverse."""
    point, multipliers, tight, _ = _empty_results(x, rows, b)
    bundle = Bundle(x.expand_as(point), tight[..., :1])
    rows, b = rows.double(), b.double()
    each = rows.expand(*tight.shape[:-1], -1, -1)
    for _ in range(20 + 10 * sum(rows.shape[-2:])):
        excess, worst = (times(rows, bundle.point) - b).max(-1, keepdim=True)
        scale = norm(bundle.x) + norm(bundle.point)
        running = (excess > search.rounding(x.dtype) * scale) & ~bundle.empty
        if not running.any():
            break
        normal = each.take_along_dim(worst.unsqueeze(-1), -2).squeeze(-2)
        bundle.add(normal, torch.where(running, excess, 0.0), worst)
    error = (excess.clamp(min=0) + bundle.drift()) / scale.clamp(min=torch.finfo(x.dtype).tiny)
    lost = search.report_unfinished(
        error.to(x.dtype), "Polyhedron", "Check that some x has Ax ≤ b."
    )
    point = torch.where(lost, torch.nan, bundle.point).to(x.dtype).contiguous()
    bundle.resize(tight.shape[-1])
    tight = bundle.tags.squeeze(-1)
    multipliers = multipliers.scatter_add(-1, tight, bundle.multipliers.to(x.dtype))
    return point, multipliers, tight, bundle.inverse.to(x.dtype)
