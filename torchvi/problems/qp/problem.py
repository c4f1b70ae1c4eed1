"""The convex quadratic program."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.part import shallow_copy
from torchvi._core.tensors import Value, has_float64, require, widened
from torchvi._core.vectors import join
from torchvi.operators.algebra import vstack
from torchvi.operators.convert import Matrix
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.maps import Affine
from torchvi.problems.base import Condition, Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.qp.adjoint import AdjointInverse
from torchvi.problems.qp.balanced import BalancedQP
from torchvi.problems.qp.eigenbasis import eigenbasis_of
from torchvi.problems.qp.elastic import elastic_matrices, violations
from torchvi.problems.qp.matrices import Matrices, unless_empty
from torchvi.problems.qp.optimality import Optimality, Vectors, optimality
from torchvi.problems.qp.system import System, Zero
from torchvi.problems.structured import StructuredVI
from torchvi.sets.simple import Box

# A bound of this size stands for infinity, as it does in other solvers.
_INFINITE = 1e20


class QP(Problem):
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    The multiplier y has an entry for each row of C = [A; G], and Px + q − Cᵀy vanishes wherever x
    is strictly between its bounds. `tv.solve` runs the methods of `tv.qp` on it. The splitting
    methods and `Unrolled` take it as a structured VI.

    Args:
        P: `(*batch, n, n)`, positive semidefinite. A number means that multiple of the identity.
        q: `(*batch, n)`.
        G: `(*batch, m, n)`.
        h: `(*batch, m)`.
        A: `(*batch, p, n)`.
        b: `(*batch, p)`.
        lb: `(*batch, n)`.
        ub: `(*batch, n)`.
        soft: the price of each unit by which a row of G or A is violated, `(*batch,)` or a number.

    Examples:
        >>> import torchvi as tv
        >>> problem = QP(1.0, [-1.0, -2.0], A=[[1.0, 1.0]], b=1.0, lb=0.0)
        >>> tv.solve(problem).x, tv.solvers.ProjSM()(problem).x.round(decimals=3)
        (tensor([0., 1.]), tensor([0., 1.]))
    """

    _unnamed = ("matrices",)
    size: int
    matrices: Matrices
    soft: Tensor | float | None

    def __init__(
        self,
        P: Matrix | None,
        q: Value,
        G: Matrix | None = None,
        h: Value | None = None,
        A: Matrix | None = None,
        b: Value | None = None,
        lb: Value | None = None,
        ub: Value | None = None,
        *,
        soft: Value | None = None,
    ) -> None:
        super().__init__()
        # A layer passes its `Matrices` as P, so that what is derived from them outlives the call.
        matrices = P if isinstance(P, Matrices) else Matrices(P, G, A, [q, lb, ub])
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
        self.hold("soft", soft if self.multipliers else None, dims=0)
        self._modules["matrices"] = matrices
        batch_shape(self)
        dtype_like(self)

    def _hold_vector(
        self, name: str, value: Value | None, absent: float, size: int, of: str
    ) -> None:
        if value is None:  # Spared the checks of `hold`, since most programs lack most parts.
            self.__dict__[name], self._dims[name] = absent, 1
            return
        self.hold(name, value, dims=1)
        kept = getattr(self, name)
        if isinstance(kept, Tensor) and kept.shape[-1:] not in ((), (size,)):
            raise ValueError(
                f"{name} has shape {tuple(kept.shape)}, but there are {size} {of}. "
                f"Samples are rows: (*batch, {size})."
            )

    def sized(self, size: int) -> Self:
        """A copy that keeps what one solve derives from the data. The engine asks for it first."""
        if "derived_system" in self._modules or "derived_hard" in self._modules:
            return self
        twin, like = shallow_copy(self), self._like()
        if self.soft is None:
            derived: dict[str, System | QP] = {"derived_system": self.system(like)}
        else:
            derived = {"derived_hard": self.elastic(like).problem.sized(size)}
        twin.__dict__["_modules"] = {**self._modules, **derived}
        return twin

    def _like(self) -> Tensor:
        like = dtype_like(self)
        return widened(torch.empty(0) if like is None else like)

    def system(self, like: Tensor) -> System:
        """The matrices in balanced units. Swapped bounds and an indefinite P are refused."""
        if isinstance(kept := self._modules.get("derived_system"), System):
            return kept
        lower, upper = self.read("lb", like), self.read("ub", like)
        require(
            ~((lower > upper) | lower.isposinf() | upper.isneginf()),
            "lb must be at most ub and below +inf, with ub above -inf, but an entry is not. "
            "Check that the bounds are not swapped.",
        )
        return self.matrices.system(like)

    def _vectors(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """q, the lower and upper bounds on Cx, and those on x, at full length."""
        n, (p, m) = self.size, self.matrices.heights
        given = (self.read(name, like) for name in ("q", "lb", "ub", "b", "h"))
        sized = zip(given, (n, n, n, p, m), strict=True)
        q, lb, ub, b, h = (t.expand(*t.shape[:-1], size) for t, size in sized)
        lb = lb.masked_fill(lb <= -_INFINITE, -torch.inf)
        ub, h = (t.masked_fill(t >= _INFINITE, torch.inf) for t in (ub, h))
        return q, pad(b, (0, m), value=-torch.inf), join([b, h]), lb, ub

    def _balanced_vectors(self, system: System, like: Tensor) -> Vectors:
        q, *bounds = self._vectors(like)
        lower, upper, lb, ub = bounds
        return Vectors.of(q + system.read("flaw", like), lower, upper, lb, ub, *system.units(like))

    @torch.no_grad()
    def balanced(self, like: Tensor, samples: int = 0) -> BalancedQP:
        """This problem in balanced units, with the eigenbasis that so many `samples` pay for."""
        system, eps = self.system(like), self.eps or torch.finfo(like.dtype).eps
        basis = eigenbasis_of(system, self.boxed, samples, eps)
        return BalancedQP(system, self._balanced_vectors(system, like), eps, basis)

    def elastic(self, like: Tensor) -> Form["QP"]:
        """This problem with hard constraints, and priced variables for their violations."""
        n, price, (q, _, upper, lb, ub) = self.size, self.read("soft", like), self._vectors(like)
        hard = self._modules.get("derived_hard")
        if not isinstance(hard, QP):
            advice = "If it is learned, pass it through softplus or exp."
            require(~(price <= 0), f"soft must be positive, but is not. {advice}")
            matrices = elastic_matrices(self.matrices, like)
            prices = price.expand(*price.shape[:-1], matrices.size - n)
            q, lb = (
                join([q, prices.masked_fill(prices.isinf(), 0.0)]),
                pad(lb, (0, matrices.size - n)),
            )
            ub = join([ub, torch.where(prices.isinf(), 0.0, torch.inf).to(ub)])
            b, h = (t if t.shape[-1] else None for t in upper.split(matrices.heights, -1))
            hard = QP(matrices, q, h=h, b=b, lb=lb, ub=ub)
            hard.eps = self.eps

        def lift(point: Iterate) -> Iterate:
            x, y = point = point.with_multipliers(self.multipliers)
            return Iterate(join([x, violations(self.matrices, point, upper, price)]), y)

        return Form(hard, lift, lambda point: Iterate(point.x[..., :n], point.multiplier))

    def to_precision(self, like: Tensor, given: Tensor, start: Any = None) -> Self:
        twin = super().to_precision(like, given, start)
        if self.soft is None and like.device == given.device:  # The scaling and its caches serve.
            twin.derived_system = self.system(given)
        return twin

    def feasibility(self, like: Tensor) -> "QP | None":
        """The problem of the shortest feasible point, in balanced units."""
        if self.soft is not None:
            return None
        P, (_, _, upper, lb, ub) = (
            Diagonal(self.system(like).units(like)[0] ** -2),
            self._vectors(like),
        )
        b, h = upper.split(self.matrices.heights, -1)
        problem = QP(P, 0.0, self.matrices.G, h, self.matrices.A, b, lb, ub)
        problem.eps = self.eps
        return problem

    def project(self, x: Tensor) -> Tensor:
        return x.maximum(self.read("lb", x)).minimum(self.read("ub", x))

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        if self.soft is not None:
            hard, lift, _ = self.elastic(point.x)
            return hard.measure(lift(point), pad(reference_scale, (0, hard.size - self.size)))
        return self._optimality(self.system(point.x), point, reference_scale).residual()

    def _optimality(self, system: System, point: Iterate, reference_scale: Tensor) -> Optimality:
        """The errors come from the user's matrices, so that they have a gradient in them."""
        matrices, (d, e) = self.matrices, system.units(point.x)
        products = (
            lambda x: d * matrices.hessian_product(d * x),
            lambda x: e * matrices.matvec(d * x),
            lambda y: d * matrices.rmatvec(e * y),
        )
        data, balanced = (
            self._balanced_vectors(system, d),
            Iterate(point.x / d, point.multiplier / e),
        )
        return optimality(system, data, balanced, reference_scale / d, products)

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        """The equations of the active set, scaled so that their matrix is nearly symmetric."""
        if self.soft is not None:
            hard, lift, recover = self.elastic(point.x)
            with torch.no_grad():
                lifted = lift(point), pad(reference_scale, (0, hard.size - self.size))
            inner = hard.condition(*lifted)
            return inner._replace(decode=lambda u: recover(inner.decode(u)))
        matrices, system = self.matrices, self.system(point.x)
        (d, e), (q, _, upper, lb, ub) = system.units(point.x), self._vectors(point.x)
        direct = system.factorable and has_float64(d.device)
        with torch.no_grad():
            balanced = self.balanced(point.x, point.x.shape[:-1].numel() * direct)
            scaled = Iterate(point.x / d, point.multiplier / e)
            found = balanced.optimality(scaled, reference_scale / d)
            active, ratio = found.active(), found.ratio()
        target = join(
            [lb.where(active.lower, ub.where(active.upper, 0.0)), upper.where(active.rows, 0.0)]
        )
        # Each entry of u has a primal equation if it is held, and otherwise a dual one.
        held, n = join([active.fixed, active.rows]), self.size
        units = join([d, -ratio * e])
        primal, dual = join([d.reciprocal(), e]), d / ratio

        def decode(u: Tensor) -> Iterate:
            return Iterate(*(u * units).split([n, self.multipliers], -1))

        def function(u: Tensor) -> Tensor:
            x, y = decode(u)
            reduced = matrices.hessian_product(x) + q - matrices.rmatvec(y)
            excess = (join([x, matrices.matvec(x)]) - target) * primal
            return excess.where(held, join([reduced * dual, u[..., n:]]))

        guess = AdjointInverse(balanced, active, ratio) if direct else None
        return Condition(join(point) / units, function, decode, guess)

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        if self.soft is not None:
            return super().infeasible(point, earlier)
        return self.balanced(point.x).infeasible(*map(self.to_balanced, (point, earlier)))

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        if self.soft is not None:
            hard, lift, _ = self.elastic(point.x)
            return hard.unbounded(lift(point), lift(earlier))
        return self.balanced(point.x).unbounded(*map(self.to_balanced, (point, earlier)))

    def to_balanced(self, point: Iterate) -> Iterate:
        """A point in the user's units as one in balanced units."""
        d, e = self.system(point.x).units(point.x)
        return Iterate(point.x / d, point.multiplier / e)

    def from_balanced(self, point: Iterate) -> Iterate:
        """The reverse, within the bounds."""
        d, e = self.system(point.x).units(point.x)
        return Iterate(self.project(point.x * d), point.multiplier * e)

    def forms(self) -> Forms:
        if self.soft is None:
            return {StructuredVI: lambda: structured_form(self.sized(self.size), self._like())}
        hard = self.elastic(self._like())
        return {StructuredVI: lambda: hard.then(hard.problem.forms()[StructuredVI]())}


def structured_form(problem: QP, like: Tensor) -> Form[StructuredVI]:
    """Ax = b and Gx + s = 0 with a second block s ≥ −h, in balanced units.

    As a right side, a loose h would drown Gx in rounding.
    """
    matrices, system = problem.matrices, problem.system(like)
    (d, e), (p, m), P = system.units(like), matrices.heights, matrices.P
    data = problem._balanced_vectors(system, like)
    f = Affine(Diagonal(d) @ (0.5 * (P + P.T)) @ Diagonal(d), data.q)
    C = Diagonal(e) @ vstack([matrices.A, matrices.G]) @ Diagonal(d)
    blocks, h = [Block(C, f, Box(data.lb, data.ub))], data.upper[..., p:]
    slacks = Box(-h, None)
    if m:
        blocks.append(Block(vstack([Zero((p, m)), Identity(m)]), domain=slacks))

    def lift(point: Iterate) -> Iterate:
        x, y = problem.to_balanced(point.with_multipliers(p + m))
        return Iterate(join([x, slacks.project(-C.matvec(x)[..., p:])]), y)

    def recover(point: Iterate) -> Iterate:
        (x, slack), y = point.x.split([problem.size, m], -1), point.multiplier
        # A row with ample room has no multiplier: its rounding times that room is a gap.
        y = join([y[..., :p], y[..., p:].masked_fill(slack + h > slack.abs(), 0.0)])
        return problem.from_balanced(Iterate(x, y))

    return Form(StructuredVI(blocks, pad(data.rhs[..., :p], (0, m))), lift, recover)
