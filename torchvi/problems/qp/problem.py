"""The convex quadratic program."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.part import shallow_copy
from torchvi._core.tensors import Value, has_float64, require, widened
from torchvi._core.vectors import join, positive_or
from torchvi.operators.algebra import vstack
from torchvi.operators.convert import Matrix
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.maps import Affine
from torchvi.problems.base import Condition, Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.qp.elastic import elastic_matrices, violations
from torchvi.problems.qp.entries import Zero
from torchvi.problems.qp.matrices import Matrices, unless_empty
from torchvi.problems.qp.optimality import Equilibrated
from torchvi.problems.qp.system import System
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
        cones: sizes. The last rows of h − Gx lie in second-order cones of these sizes.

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
    lb: Tensor | float
    ub: Tensor | float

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
        cones: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        # A layer passes its `Matrices` as P, so that what is derived from them outlives the call.
        matrices = P if isinstance(P, Matrices) else Matrices(P, G, A, [q, lb, ub], cones)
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
        if matrices is not P:
            self.require_ordered_bounds()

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

    @property
    def cones(self) -> tuple[int, ...]:
        return self.matrices.cones

    def system(self, like: Tensor) -> System:
        """The matrices in equilibrated units. An indefinite P is refused."""
        if isinstance(kept := self._modules.get("derived_system"), System):
            return kept
        return self.matrices.system(like)

    def require_ordered_bounds(self) -> None:
        """Refuse bounds that cross in every sample. If only some do, those are infeasible."""
        two_sided = all(isinstance(t, Tensor) or abs(t) < torch.inf for t in (self.lb, self.ub))
        if two_sided and (crossed := self._crossed(self._like())).numel():
            require(
                ~crossed.all(),
                "lb must be at most ub and below +inf, with ub above -inf, but an entry is not. "
                "Check that the bounds are not swapped.",
            )

    def _crossed(self, like: Tensor) -> Tensor:
        lb, ub = self.read("lb", like), self.read("ub", like)
        return ((lb > ub) | lb.isposinf() | ub.isneginf()).any(-1, keepdim=True)

    def vectors(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """q, c = (b, h), lb and ub, at full length."""
        n, (p, m) = self.size, self.matrices.heights
        given = (self.read(name, like) for name in ("q", "lb", "ub", "b", "h"))
        sized = zip(given, (n, n, n, p, m), strict=True)
        q, lb, ub, b, h = (t.expand(*t.shape[:-1], size) for t, size in sized)
        if cones := self.matrices.second_order():  # A cone with no bound leaves its rows free.
            own = cones.of(h)
            linear = h.masked_fill(h >= _INFINITE, torch.inf)
            h = cones.into(linear, cones.joined(own.clamp(max=_INFINITE), own))
        else:
            h = h.masked_fill(h >= _INFINITE, torch.inf)
        lb, ub = (
            lb.masked_fill(lb <= -_INFINITE, -torch.inf),
            ub.masked_fill(ub >= _INFINITE, torch.inf),
        )
        return q, join([b, h]), lb, ub

    def equilibrated(self, like: Tensor) -> Equilibrated:
        """This problem in the units of its `system`. Where data are not finite, q is NaN."""
        system, (q, c, lb, ub), p = self.system(like), self.vectors(like), self.matrices.heights[0]
        (d, e), equal = system.units(like), torch.arange(self.multipliers, device=q.device) < p
        finite = join([c.where(equal, c.clamp(max=0)), lb.clamp(min=0), ub.clamp(max=0)]).detach()
        q = q + (system.read("flaw", like) + (0 * finite).sum(-1, keepdim=True))
        cones, eps = self.matrices.second_order(), self.eps or torch.finfo(like.dtype).eps
        return Equilibrated(system, q * d, c * e, lb / d, ub / d, equal, cones, eps)

    def elastic(self, like: Tensor) -> Form["QP"]:
        """This problem with hard constraints, and priced variables for their violations."""
        n, price, (q, upper, lb, ub) = self.size, self.read("soft", like), self.vectors(like)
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
            most = torch.where(prices.isinf(), 0.0, torch.inf).to(ub)
            if cones := matrices.second_order():
                most = cones.into(most, cones.joined(cones.of(most), most.new_zeros(())))
            ub = join([ub, most])
            b, h = (t if t.shape[-1] else None for t in upper.split(matrices.heights, -1))
            hard = QP(matrices, q, h=h, b=b, lb=lb, ub=ub)
            hard.eps = self.eps

        def lift(point: Iterate) -> Iterate:
            x, y = point = point.with_multipliers(self.multipliers)
            return Iterate(join([x, violations(self.matrices, point, upper, price)]), y)

        return Form(hard, lift, lambda point: Iterate(point.x[..., :n], point.multiplier))

    def to_precision(self, like: Tensor, given: Tensor, start: Any = None) -> Self:
        twin = super().to_precision(like, given, start)
        # The scaling and its caches serve, unless the copy had to leave the device.
        if self.soft is None and like.device == given.device and has_float64(given.device):
            twin.derived_system = self.system(given)
        return twin

    def feasibility(self, like: Tensor) -> "QP | None":
        """The problem of the shortest feasible point, in equilibrated units."""
        if self.soft is not None:
            return None
        P, (_, c, lb, ub) = Diagonal(self.system(like).units(like)[0] ** -2), self.vectors(like)
        b, h = c.split(self.matrices.heights, -1)
        q = like.new_zeros(*batch_shape(self), self.size)
        problem = QP(P, q, self.matrices.G, h, self.matrices.A, b, lb, ub, cones=self.cones)
        problem.eps = self.eps
        return problem

    def project(self, x: Tensor) -> Tensor:
        return x.maximum(self.read("lb", x)).minimum(self.read("ub", x))

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        if self.soft is not None:
            hard, lift, _ = self.elastic(point.x)
            return hard.measure(lift(point), pad(reference_scale, (0, hard.size - self.size)))
        scaled, matrices = self.equilibrated(point.x), self.matrices
        d, e = scaled.system.units(point.x)
        products = (  # With the user's matrices, so that the residual has a gradient in them.
            lambda x: d * matrices.hessian_product(d * x),
            lambda x: e * matrices.matvec(d * x),
            lambda y: d * matrices.rmatvec(e * y),
        )
        point = Iterate(point.x / d, point.multiplier / e)
        return scaled.optimality(point, reference_scale / d, products).residual

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        """The equations of the active set, scaled so that their matrix is nearly symmetric."""
        if self.soft is not None:
            hard, lift, recover = self.elastic(point.x)
            with torch.no_grad():
                lifted = lift(point), pad(reference_scale, (0, hard.size - self.size))
            inner = hard.condition(*lifted)
            return inner._replace(decode=lambda u: recover(inner.decode(u)))
        matrices, cones, (q, c, lb, ub) = (
            self.matrices,
            self.matrices.second_order(),
            self.vectors(point.x),
        )
        with torch.no_grad():
            scaled = self.equilibrated(point.x)
            d, e = scaled.system.units(point.x)
            found = scaled.optimality(
                Iterate(point.x / d, point.multiplier / e), reference_scale / d
            )
            size = (point.x.abs().maximum(reference_scale.abs()) / d).mean(-1, keepdim=True)
            ratio = positive_or(found.scales[1].mean(-1, keepdim=True) / size, 1.0)
        target = join(
            [lb.where(found.lower, ub.where(found.upper, 0.0)), c.where(found.tight, 0.0)]
        )
        # Each entry of u has a primal equation if it is held, and otherwise a dual one.
        held, n = join([found.lower | found.upper, found.tight]), self.size
        units, primal, dual = join([d, -ratio * e]), join([d.reciprocal(), e]), d / ratio

        def decode(u: Tensor) -> Iterate:
            return Iterate(*(u * units).split([n, self.multipliers], -1))

        def function(u: Tensor) -> Tensor:
            x, y = decode(u)
            reduced = matrices.hessian_product(x) + q - matrices.rmatvec(y)
            excess = (join([x, matrices.matvec(x)]) - target) * primal
            value = excess.where(held, join([reduced * dual, u[..., n:]]))
            if cones is None:
                return value
            z = cones.of(u) * (ratio / cones.of(found.weight))  # In the units of a slack.
            return cones.into(value, cones.project(z + cones.of(excess)) - z)

        return Condition(join(point) / units, function, decode)

    @torch.no_grad()
    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        crossed = self._crossed(point.x).expand_as(point.x[..., :1])
        if self.soft is not None:
            return crossed
        pair = map(self.to_equilibrated, (point, earlier))
        return crossed | self.equilibrated(point.x).infeasible(*pair)

    @torch.no_grad()
    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        if self.soft is not None:
            hard, lift, _ = self.elastic(point.x)
            return hard.unbounded(lift(point), lift(earlier))
        return self.equilibrated(point.x).unbounded(*map(self.to_equilibrated, (point, earlier)))

    def to_equilibrated(self, point: Iterate) -> Iterate:
        """A point in the user's units as one in those of the `system`."""
        d, e = self.system(point.x).units(point.x)
        return Iterate(point.x / d, point.multiplier / e)

    def forms(self) -> Forms:
        if self.soft is None:
            return {StructuredVI: lambda: structured_form(self.sized(self.size), self._like())}
        hard = self.elastic(self._like())
        return {StructuredVI: lambda: hard.then(hard.problem.forms()[StructuredVI]())}


def structured_form(problem: QP, like: Tensor) -> Form[StructuredVI]:
    """Ax = b, Gx + s = 0 with s ≥ −h, and Gx + s = h with s in the cones, in equilibrated units.

    As a right side, a loose h would drown Gx in rounding.
    """
    matrices, scaled = problem.matrices, problem.equilibrated(like)
    (d, e), P, cones = scaled.system.units(like), matrices.P, scaled.cones
    p, k = matrices.heights[0], sum(matrices.cones)
    m = matrices.heights[1] - k
    f = Affine(Diagonal(d) @ (0.5 * (P + P.T)) @ Diagonal(d), scaled.q)
    C = Diagonal(e) @ vstack([matrices.A, matrices.G]) @ Diagonal(d)
    b, h, conic = scaled.c.split([p, m, k], -1)
    blocks, slacks = [Block(C, f, Box(scaled.lb.minimum(scaled.ub), scaled.ub))], Box(-h, None)
    for size, above, domain in [(m, p, slacks), (k, p + m, cones)]:
        if size:
            rows = [Zero((above, size)), Identity(size), Zero((p + m + k - above - size, size))]
            blocks.append(Block(vstack(rows), domain=domain))

    def lift(point: Iterate) -> Iterate:
        x, y = problem.to_equilibrated(point.with_multipliers(p + m + k))
        _, linear, rest = C.matvec(x).split([p, m, k], -1)
        rest = cones.project(conic - rest) if cones else rest
        return Iterate(join([x, slacks.project(-linear), rest]), y)

    def recover(point: Iterate) -> Iterate:
        (x, slack, _), y = point.x.split([problem.size, m, k], -1), point.multiplier
        # A row with ample room has no multiplier: its rounding times that room is a gap.
        y = y.masked_fill(pad(slack + h > slack.abs(), (p, k)), 0.0)
        return Iterate(problem.project(x * d), y * e)

    return Form(StructuredVI(blocks, join([pad(b, (0, m)), conic])), lift, recover)
