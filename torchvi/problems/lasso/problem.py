"""The three forms of the LASSO. Each is judged by its duality gap."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Array, Value, as_tensor
from torchvi._core.vectors import divide, dot, join, norm, square
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Map
from torchvi.penalties.entrywise import L1
from torchvi.problems.base import Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.problems.vi import VI
from torchvi.sets.knapsack import onto_knapsack
from torchvi.sets.simple import Ball
from torchvi.sets.simplex import L1Ball, onto_l1_ball

# Where rounding is more than this share of ‖Aᵀν‖∞, a certificate that forgave it would say little.
_MOST_FORGIVEN = 5e-4


class Misfit(Map):
    """Aᵀ(Ax − y), the gradient of ½‖Ax − y‖²."""

    is_gradient = True
    y: Tensor

    def __init__(self, A: Matrix, y: Array) -> None:
        super().__init__()
        self.A = as_operator(A, "A")
        (rows, self.size), shape = self.A.shape, tuple(as_tensor(y, "y").shape)
        if shape[-1:] != (rows,):
            turned = " It looks transposed: pass y.T." if rows in shape else ""
            raise ValueError(
                f"y has shape {shape}, but A has {rows} rows: y must be (*batch, {rows}).{turned}"
            )
        self.hold("y", y, dims=1)
        batch_shape(self)
        dtype_like(self)

    def remainder(self, x: Tensor) -> Tensor:
        """y − Ax."""
        return self.read("y", x) - self.A.matvec(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.A.rmatvec(-self.remainder(x))

    def lipschitz(self, like: Tensor) -> Tensor:
        return self.A.norm(like).unsqueeze(-1) ** 2


class Lasso(Problem):
    """What the forms share: A and y, and one number a sample that sets how sparse x is."""

    _unnamed = "data"
    size: int

    def __init__(self, A: Matrix, y: Array, name: str, level: Value) -> None:
        super().__init__()
        self.data = Misfit(A, y)
        self.size = self.data.A.shape[1]
        self.hold(name, level, dims=0)
        self._require_at_least(name, 0)
        batch_shape(self)
        dtype_like(self)

    def shrink(self, z: Tensor, step: Tensor, units: Tensor) -> Tensor:
        """The proximal map of the part that holds ‖x‖₁, in the variable z = units · x."""
        raise NotImplementedError

    def _correlations(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """r = y − Ax, ⟨x, Aᵀr⟩, and ‖Aᵀr‖∞ over the entries that are more than rounding.

        With the others no least-squares solution could be certified, since its dual point needs
        Aᵀr = 0 exactly.
        """
        r = self.data.remainder(x)
        pull = self.data.A.rmatvec(r)
        sizes, (error, usual) = pull.abs(), self._rounding(self.data.read("y", x), x)
        sizes = (sizes - (error - usual).relu()) * (sizes > error)
        return r, dot(x, pull), sizes.amax(-1, keepdim=True)

    def _rounding(self, v: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The error to expect in each entry of Aᵀv, and a usual one for the columns that x uses.

        What a long column has beyond the usual is forgiven, or it would spoil every certificate.
        """
        with torch.no_grad():
            lengths = self.data.A._lengths("columns", v)
            unit = 4 * torch.finfo(v.dtype).eps * norm(v)
            return unit * lengths, 2 * unit * divide(_l1(lengths * x), _l1(x))


class PenalisedLasso(Lasso):
    """min ½‖Ax − y‖² + penalty · ‖x‖₁."""

    penalty: Tensor | float

    def __init__(self, A: Matrix, y: Array, penalty: Value) -> None:
        super().__init__(A, y, "penalty", penalty)

    def shrink(self, z: Tensor, step: Tensor, units: Tensor) -> Tensor:
        return _shrunk(z, step * self.read("penalty", z) / units)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, penalty = point.x, self.read("penalty", point.x)
        r, alignment, largest = self._correlations(x)
        # The dual point is r, shortened until ‖Aᵀr‖∞ ≤ penalty.
        share = divide(penalty, largest, 1.0).clamp(max=1)
        gap = (1 - share) ** 2 * square(r) / 2 + penalty * _l1(x) - share * alignment
        # A little under ½‖y‖², so that the gap passes when it is recomputed more precisely too.
        return Residual.of([Residual(gap.abs(), 0.48 * square(self.data.read("y", x)))])

    def forms(self) -> Forms:
        return {VI: lambda: Form(VI(self.data, penalty=L1(self.penalty)))}


class ConstrainedLasso(Lasso):
    """min ½‖Ax − y‖² over ‖x‖₁ ≤ radius."""

    radius: Tensor | float

    def __init__(self, A: Matrix, y: Array, radius: Value) -> None:
        super().__init__(A, y, "radius", radius)

    def shrink(self, z: Tensor, step: Tensor, units: Tensor) -> Tensor:
        radius = self.read("radius", z)
        if units.shape[-1] == 1:
            return onto_l1_ball(z, radius * units)
        zero = z.new_zeros(1)
        surface = onto_knapsack(z.abs(), zero, zero + torch.inf, 1 / units, radius).copysign(z)
        return torch.where(_l1(z / units) <= radius, z, surface)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, radius, y = point.x, self.read("radius", point.x), self.data.read("y", point.x)
        r, alignment, largest = self._correlations(x)
        gap = (radius * largest - alignment).abs()
        # ½‖r‖² bounds the gap too. With ‖y‖ for one of its factors, rtol limits ‖r‖ / ‖y‖ itself
        # and not its square, as noiseless recovery needs.
        gap = gap.minimum(norm(r) * norm(r).maximum(norm(y)) / 2)
        return Residual.of(
            [Residual(gap, square(y) / 2), Residual((_l1(x) - radius).relu(), radius)]
        )

    def forms(self) -> Forms:
        return {VI: lambda: Form(VI(self.data, L1Ball(self.radius)))}


class BasisPursuit(Lasso):
    """min ‖x‖₁ over ‖Ax − y‖ ≤ noise. The multiplier ν has Aᵀν ∈ ∂‖x‖₁."""

    noise: Tensor | float

    def __init__(self, A: Matrix, y: Array, noise: Value) -> None:
        super().__init__(A, y, "noise", noise)
        self.multipliers = self.data.A.shape[0]

    def shrink(self, z: Tensor, step: Tensor, units: Tensor) -> Tensor:
        return _shrunk(z, step / units)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        (x, nu), noise, y = point, self.read("noise", point.x), self.data.read("y", point.x)
        excess = (norm(self.data.remainder(x)) - noise).relu()
        sizes, (error, usual) = self.data.A.rmatvec(nu).abs(), self._rounding(nu, x)
        largest = (sizes - 4 * (error - usual).relu()).amax(-1, keepdim=True)
        largest = torch.where(
            usual < _MOST_FORGIVEN * largest, largest - 2 * usual, sizes.amax(-1, keepdim=True)
        )
        bound = divide(dot(nu, y) - noise * norm(nu), largest).relu()  # No solution is shorter.
        return Residual.of([Residual(excess, norm(y)), Residual((_l1(x) - bound).relu(), _l1(x))])

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        form = self._structured()
        return form.problem.infeasible(form.lift(point), form.lift(earlier))

    def forms(self) -> Forms:
        return {StructuredVI: self._structured}

    def _structured(self) -> Form[StructuredVI]:
        """Ax + r = y, with r in a ball."""
        ball = Ball(self.noise)
        blocks = [Block(self.data.A, penalty=L1()), Block(Identity(self.multipliers), domain=ball)]
        return Form(
            StructuredVI(blocks, self.data.y),
            lambda p: p._replace(x=join([p.x, ball.project(self.data.remainder(p.x))])),
            lambda p: p._replace(x=p.x[..., : self.size]),
        )


def _shrunk(x: Tensor, threshold: Tensor) -> Tensor:
    """The soft threshold in two passes. It is never differentiated, so ties need no care."""
    return x - x.clamp(-threshold, threshold)


def _l1(x: Tensor) -> Tensor:
    return x.abs().sum(-1, keepdim=True)
