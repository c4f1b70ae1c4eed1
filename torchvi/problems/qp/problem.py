"""The convex quadratic program."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Value, require, widened
from torchvi._core.vectors import join
from torchvi.operators.algebra import vstack
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.maps import Affine
from torchvi.problems.base import Condition, Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.qp import certificates
from torchvi.problems.qp.adjoint import Adjoint
from torchvi.problems.qp.entries import diagonal_matrix
from torchvi.problems.qp.matrices import Matrices, unless_empty
from torchvi.problems.qp.residuals import Balance, balance
from torchvi.problems.qp.system import Vectors, Zero
from torchvi.problems.structured import StructuredVI
from torchvi.sets.simple import Box

# A bound of this size stands for infinity, as it does in other solvers.
_INFINITE = 1e20


class QP(Problem):
    """Minimise ½xᵀPx + qᵀx subject to Ax = b, Gx ≤ h and lb ≤ x ≤ ub.

    The multiplier y has an entry for each row of C = [A; G], and Px + q − Cᵀy vanishes wherever x
    is strictly between its bounds. An instance serves one solve.
    """

    _unnamed = "matrices"
    size: int
    accuracy: float = 1e-8
    """The relative tolerance of the solve, and of its backward pass."""

    def __init__(
        self,
        matrices: Matrices,
        q: Value | None = None,
        h: Value | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
    ) -> None:
        super().__init__()
        h, b = unless_empty(h, "h"), unless_empty(b, "b")
        self.size, self.multipliers = matrices.size, sum(matrices.heights)
        self.boxed = lb is not None or ub is not None
        matrices.require_paired("G", "h", h is not None)
        matrices.require_paired("A", "b", b is not None)
        self._hold_vector("q", q, 0.0, self.size, "unknowns")
        self._hold_vector("b", b, 0.0, matrices.heights[0], "rows in A")
        self._hold_vector("h", h, 0.0, matrices.heights[1], "rows in G")
        self._hold_vector("lb", lb, -torch.inf, self.size, "unknowns")
        self._hold_vector("ub", ub, torch.inf, self.size, "unknowns")
        self.matrices = matrices
        batch_shape(self)
        like = dtype_like(self)
        self.like = like = widened(torch.empty(0) if like is None else like)
        require(not like.is_meta, "qp needs values to factor and test, but its data are on meta.")
        lower, upper = self.read("lb", like), self.read("ub", like)
        require(
            ~((lower > upper) | (lower == torch.inf) | (upper == -torch.inf)),
            "lb must be at most ub and below +inf, with ub above -inf, but an entry is not. "
            "Check that the bounds are not swapped.",
        )
        self.system = matrices.system(like)

    def _hold_vector(
        self, name: str, value: Value | None, absent: float, size: int, of: str
    ) -> None:
        self.hold(name, absent if value is None else value, dims=1)
        kept = getattr(self, name)
        if isinstance(kept, Tensor) and kept.shape[-1:] not in ((), (size,)):
            raise ValueError(
                f"{name} has shape {tuple(kept.shape)}, but there are {size} {of}. "
                f"Samples are rows: (*batch, {size})."
            )

    def vectors(self, like: Tensor) -> Vectors:
        """The vectors of the problem, at full length and in the dtype of `like`."""
        n, (p, m) = self.size, self.matrices.heights
        given = (self.read(name, like) for name in ("q", "lb", "ub", "b", "h"))
        sized = zip(given, (n, n, n, p, m), strict=True)
        q, lb, ub, b, h = (t.expand(*t.shape[:-1], size) for t, size in sized)
        equal = torch.arange(self.multipliers, device=like.device) < p
        lb, ub = (
            lb.masked_fill(lb <= -_INFINITE, -torch.inf),
            ub.masked_fill(ub >= _INFINITE, torch.inf),
        )
        absent = h >= _INFINITE
        binding = join([torch.ones_like(b, dtype=torch.bool), ~absent])
        return Vectors(q, join([b, h.masked_fill(absent, 0.0)]), lb, ub, equal, binding)

    def least_norm(self) -> "QP":
        """The problem of the shortest feasible point, in balanced units."""
        P = diagonal_matrix(self.system.units(self.like)[0] ** -2)
        h, b, lb, ub = (getattr(self, name) for name in ("h", "b", "lb", "ub"))
        h, b, lb, ub = (t.to(self.like) if isinstance(t, Tensor) else t for t in (h, b, lb, ub))
        return QP(Matrices(P, self.matrices.G, self.matrices.A), 0.0, h, b, lb, ub)

    def project(self, x: Tensor) -> Tensor:
        return x.maximum(self.read("lb", x)).minimum(self.read("ub", x))

    def unscaled(self, point: Iterate, like: Tensor) -> Iterate:
        """A point in balanced units as one in the user's, within the bounds."""
        d, e = self.system.units(point.x)
        x, y = (point.x * d).to(like.dtype), (point.multiplier * e).to(like.dtype)
        return Iterate(self.project(x), y)

    def balance(self, point: Iterate, reference_scale: Tensor) -> Balance:
        """Both sides of the optimality conditions at a point, in balanced units."""
        return balance(self.matrices, self.system, self.vectors(point.x), point, reference_scale)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        return self.balance(point, reference_scale).residual()

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        """The equations of the active set, scaled so that their matrix is nearly symmetric."""
        matrices, (d, e) = self.matrices, self.system.units(point.x)
        with torch.no_grad():
            found = self.balance(point, reference_scale)
            active, ratio = found.active(), found.ratio()
        q, rhs, lb, ub, *_ = self.vectors(point.x)
        bound = torch.where(active.lower, lb, torch.where(active.upper, ub, 0.0))
        fixed, rows = active.fixed.to(d.dtype), active.rows.to(d.dtype)

        def decode(u: Tensor) -> Iterate:
            return Iterate(u[..., : self.size] * d, u[..., self.size :] * (-ratio * e))

        def function(u: Tensor) -> Tensor:
            x, y = decode(u)
            pull, excess = matrices.curvature(x) + q - matrices.push(y), matrices.image(x) - rhs
            top = (x - bound) * (fixed / d) + pull * ((1 - fixed) * d / ratio)
            return join([top, excess * (rows * e) + u[..., self.size :] * (1 - rows)])

        root = join([point.x / d, point.multiplier / (-ratio * e)])
        guess = Adjoint(self.system, active, ratio, self.boxed, self.accuracy)
        return Condition(root, function, decode, guess if self.system.factorable else None)

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        d, e = self.system.units(point.x)
        data, y = self.vectors(point.x).scaled(d, e), point.multiplier / e
        witnesses = torch.stack([y, y - earlier.multiplier / e])
        return certificates.is_primal_infeasible(self.system, data, point.x / d, witnesses).any(0)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        d, e = self.system.units(point.x)
        rays = torch.stack([point.x, point.x - earlier.x]) / d
        return certificates.is_dual_infeasible(
            self.system, self.vectors(point.x).scaled(d, e), rays
        ).any(0)

    def forms(self) -> Forms:
        return {StructuredVI: self._structured}

    def _structured(self) -> Form[StructuredVI]:
        """Ax = b and Gx + s = 0 with a second block s ≥ −h, in balanced units.

        As a right side, a loose h would drown Gx in rounding.
        """
        (d, e), (p, m), P = self.system.units(self.like), self.matrices.heights, self.matrices.P
        data = self.vectors(self.like).scaled(d, e)
        f = Affine(Diagonal(d) @ (0.5 * (P + P.T)) @ Diagonal(d), data.q)
        C = Diagonal(e) @ vstack([self.matrices.A, self.matrices.G]) @ Diagonal(d)
        blocks = [Block(C, f, Box(data.lb, data.ub))]
        h = data.rhs.where(data.binding, torch.inf)[..., p:]
        slacks = Box(-h, None)
        if m:
            blocks.append(Block(vstack([Zero((p, m)), Identity(m)]), domain=slacks))

        def lift(point: Iterate) -> Iterate:
            x, y = point.with_multipliers(p + m)
            slack = slacks.project(-C.matvec(x / d)[..., p:])
            return Iterate(join([x / d, slack]), y / e)

        def recover(point: Iterate) -> Iterate:
            (x, slack), y = point.x.split([self.size, m], -1), point.multiplier
            # A row with ample room has no multiplier: its rounding times that room is a gap.
            y = join([y[..., :p], y[..., p:].masked_fill(slack + h > slack.abs(), 0.0)])
            return self.unscaled(Iterate(x, y), x)

        return Form(StructuredVI(blocks, data.rhs * data.equal), lift, recover)
