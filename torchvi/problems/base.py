"""What every problem can do."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.closures import calls_functions
from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.implicit import MOST_ERROR
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.part import Part, shallow_copy
from torchvi._core.substitution import Recording, cast_module
from torchvi._core.tensors import Array, as_point, has_own_dtype, widened
from torchvi._core.vectors import divide, join, norm, positive_or, probe_vector
from torchvi.problems.error_bound import Accuracy, ErrorEstimate, Root

P = TypeVar("P", bound="Problem", covariant=True)
Q = TypeVar("Q", bound="Problem")


class Iterate(NamedTuple):
    """A candidate answer. The multiplier has size 0 where there is none."""

    x: Tensor
    multiplier: Tensor

    @classmethod
    def primal(cls, x: Tensor) -> "Iterate":
        return cls(x, x.new_zeros(*x.shape[:-1], 0))

    def with_multipliers(self, count: int) -> "Iterate":
        """The same point with `count` multipliers: its own if they fit, and otherwise zeros."""
        if self.multiplier.shape[-1] == count:
            return self
        return Iterate(self.x, self.x.new_zeros(*self.x.shape[:-1], count))


class Residual(NamedTuple):
    """How far each of k conditions is from holding, and the size of its terms: `(*batch, k)`."""

    value: Tensor
    scale: Tensor

    @classmethod
    def of(cls, parts: Sequence["Residual"]) -> "Residual":
        pairs = [torch.broadcast_tensors(*part) for part in parts]
        return cls(join([value for value, _ in pairs]), join([scale for _, scale in pairs]))


class Condition(NamedTuple):
    """An optimality condition G(u) = 0 around its `root`, for implicit differentiation."""

    root: Tensor
    function: Callable[[Tensor], Tensor]
    decode: Callable[[Tensor], Iterate]
    guess: Linear | None = None
    """An approximate inverse of (∂G/∂u)ᵀ, if the problem has a cheap one."""
    shifted: Callable[[Tensor, Tensor], Tensor] | None = None
    """G with a shift, in the units of u, added to the argument of its projection."""


def _same(point: Iterate) -> Iterate:
    return point


class Form(NamedTuple, Generic[P]):
    """One problem posed as another, with the maps that carry a point there and back."""

    problem: P
    lift: Callable[[Iterate], Iterate] = _same
    recover: Callable[[Iterate], Iterate] = _same

    def then(self, inner: "Form[Q]") -> "Form[Q]":
        return Form(
            inner.problem,
            lambda point: inner.lift(self.lift(point)),
            lambda point: self.recover(inner.recover(point)),
        )


Forms = Mapping[type["Problem"], Callable[[], Form["Problem"]]]


class Problem(Part):
    """The base class of every problem. It knows its residual and the forms that it can take.

    Several methods take a `reference_scale`: a vector shaped like x, whose size stands in for that
    of x where x is near zero.

    Examples:
        >>> import torchvi as tv
        >>> problem = tv.problems.SplitFeasibility([[2.0]], tv.sets.Reals(), tv.sets.Box(2, 3))
        >>> problem.residual([[0.0], [1.0]])
        tensor([2., 0.])
    """

    size: int | None = None
    """The length of x, unless only a starting point can tell."""

    multipliers: int = 0
    """How many multipliers belong to an answer."""

    unique: bool = True
    """False for feasibility problems, whose answer depends on the start and on the method."""

    is_complex: bool = False
    """Whether the user's vectors are complex. Inside, each entry is a pair (Re, Im), and `size` and
    `multipliers` count both."""

    distributed: ClassVar[bool] = False
    """Whether other processes hold some of the blocks."""

    rtol: ClassVar[float | None] = None
    """The default tolerance, if this kind of problem has one of its own."""

    eps: float | None = None
    """The rounding error of the data, if they have been copied to a wider dtype."""

    def residual(self, x: Array, multiplier: Array | None = None) -> Tensor:
        """How far each sample is from solving the problem.

        Args:
            x: the points, `(*batch, n)`.
            multiplier: that of the linear constraints, `(*batch, l)`, if the problem has any.

        Returns:
            The largest residual of each sample, `(*batch,)`. It is differentiable.
        """
        point = self.as_iterate(x, multiplier, "x")
        return self.measure(point, self.project(torch.zeros_like(point.x))).value.amax(-1)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        """The residuals that the stopping test reads, in the user's units."""
        raise NotImplementedError

    def project(self, x: Tensor) -> Tensor:
        """The nearest point that meets the simple constraints. That of 0 is the default start."""
        return x

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        """The optimality condition at a solution. By default, that of the first other form."""
        form = next(iter(self.forms().values()))()
        with torch.no_grad():
            lifted = form.lift(point), form.lift(Iterate.primal(reference_scale)).x
        inner = form.problem.condition(*lifted)
        return inner._replace(decode=lambda u: form.recover(inner.decode(u)))

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """An estimate of the relative error in x of the `wanted` samples, `(*batch, 1)`.

        An upper bound serves too, if it is at most `accuracy.error`.
        """
        return ErrorEstimate(self._as_root(point, reference_scale), accuracy).in_any_direction(
            wanted
        )

    def error_for_gradient(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """`error`, but inf where x is too inexact to tell whether some constraint binds."""
        clear = ~ErrorEstimate(self._as_root(point, reference_scale), accuracy).near_kink
        if not (wanted := wanted & clear).any():
            return torch.full_like(point.x[..., :1], torch.inf)
        return self.error(point, reference_scale, wanted, accuracy).where(clear, torch.inf)

    def error_near_kink(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """The error in x where conditioning makes it reach across a kink, and elsewhere 0.

        It is over `accuracy.error` there, though x itself is accurate enough.
        """
        root = self._as_root(point, reference_scale)
        error = ErrorEstimate(root, accuracy).by_newton_step(wanted).clamp(max=MOST_ERROR)
        if not (error > accuracy.error).any():
            return torch.zeros_like(error)
        return error * ErrorEstimate(root, accuracy._replace(rtol=error / 8)).near_kink

    def error_if_singular(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """Like `error`, but the distance to the nearest of many solutions."""
        estimate = ErrorEstimate(self._as_root(point, reference_scale), accuracy)
        return estimate.by_least_norm_step(wanted)

    def _as_root(self, point: Iterate, reference_scale: Tensor) -> Root:
        u, function, decode, _, shifted = self.condition(point, reference_scale)
        x = Jacobian(lambda u: decode(u).x, u)
        stretch = divide(norm(reference_scale), norm(point.x)).clamp(min=1)
        in_x = x.transposed(torch.ones_like(x.value)) != 0
        return Root(u, function, shifted, in_x, stretch * norm(u))

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        """Which samples, `(*batch, 1)`, two iterates prove to have no feasible point."""
        return torch.zeros_like(point.x[..., :1], dtype=torch.bool)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        """Which samples, `(*batch, 1)`, two iterates prove to improve for ever along a ray."""
        return torch.zeros_like(point.x[..., :1], dtype=torch.bool)

    def advice(self, x: Tensor) -> list[str]:
        """Sentences on a better way to pose this problem, for the report of a failed solve."""
        return []

    def feasibility(self, like: Tensor) -> "Problem | None":
        """A problem that finds a feasible point, if `unbounded` does not show that one exists."""
        return None

    def to_precision(
        self, like: Tensor, given: Tensor, start: Callable[["Problem"], Iterate] | None = None
    ) -> Self:
        """A copy in the dtype and on the device of `like`, which passes gradients back.

        Args:
            given: a tensor like those that the problem has now.
            start: gives a point near which a user's functions must keep their values.
        """
        twin = cast_module(self, like)
        twin.eps = self.eps or torch.finfo(given.dtype).eps
        if start is not None and calls_functions(self):
            self.record(start(self)).replay(twin, "A solve in another precision", like)
        return twin

    def record(self, point: Iterate) -> Recording:
        """The values of the user's functions near a point. At a solution they might all vanish."""
        x, size = point.x.detach(), point.x.shape[-1]

        def evaluate(problem: Problem) -> None:
            moved = problem.project(x + positive_or(norm(x), 1.0) * probe_vector(size, x).abs() / 4)
            problem.measure(point._replace(x=(x + moved) / 2), moved)

        return Recording(self.sized(size), evaluate)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """The blocks of x, as the user declared them."""
        return (x,)

    def total(self, own: Tensor) -> Tensor:
        """The sum over all processes of what each has computed from its own blocks."""
        return own

    def largest(self, own: Tensor) -> Tensor:
        """Like `total`, but the maximum."""
        return own

    def forms(self) -> Forms:
        """The kinds of problem that this one can be posed as directly, the most natural first."""
        return {}

    @classmethod
    def from_special_case(cls, problem: "Problem") -> Form[Any] | None:
        """A simpler kind of problem, which need not know of this kind, posed as one of it."""
        return None

    def posed_as(self, kind: type[P]) -> Form[P] | None:
        """This problem as one of `kind`, by the shortest chain of reformulations if any."""
        frontier: list[Form[Problem]] = [Form(self)]
        seen = {type(self)}
        for form in frontier:
            if isinstance(form.problem, kind):
                return form  # type: ignore[return-value]
            if (special_case := kind.from_special_case(form.problem)) is not None:
                return form.then(special_case)
            ways = form.problem.forms()
            if direct := [way for target, way in ways.items() if issubclass(target, kind)]:
                return form.then(direct[0]())  # type: ignore[arg-type]
            frontier += [form.then(way()) for target, way in ways.items() if target not in seen]
            seen.update(ways)
        return None

    def sized(self, size: int) -> Self:
        """This problem, told the length of x by a starting point if it did not know."""
        if self.size is not None:
            return self
        twin = shallow_copy(self)
        twin.size = size
        return twin

    def as_iterate(self, x: Array, multiplier: Array | None, name: str) -> Iterate:
        """Check a point from the user against this problem, and give it the whole batch."""
        if self.is_complex:
            x = self._paired(x, name, self.size)
            multiplier = None if multiplier is None else self._paired(multiplier, "multiplier")
        own = [(name, as_point(x, name))] if has_own_dtype(x) else []
        start = widened(as_point(x, name, dtype_like(self, *own)))
        if self.size not in (None, start.shape[-1]):
            raise ValueError(
                f"{name} has shape {tuple(start.shape)}, but this {type(self).__name__} has "
                f"{self.size} unknowns. It must be (*batch, {self.size})."
            )
        dual = start[..., :0] if multiplier is None else as_point(multiplier, "multiplier", start)
        if self.multipliers and dual.shape[-1] not in (0, self.multipliers):
            raise ValueError(
                f"The multiplier of {name} has shape {tuple(dual.shape)}, but this "
                f"{type(self).__name__} needs (*batch, {self.multipliers})."
            )
        batch = batch_shape(self, (name, start.shape[:-1]), ("multiplier", dual.shape[:-1]))
        point = Iterate(*(t.to(start).expand(*batch, t.shape[-1]) for t in (start, dual)))
        return point.with_multipliers(self.multipliers) if self.multipliers else point

    def for_user(self, x: Tensor) -> Tensor:
        """A vector from the inside, complex if the problem is."""
        return from_pairs(widened(x)) if self.is_complex else x

    def _paired(self, value: Array, name: str, size: int | None = None) -> Tensor:
        z = as_point(value, name, dtype_like(self), allow_complex=True)
        if size is not None and size != 2 * z.shape[-1]:
            raise ValueError(
                f"{name} has shape {tuple(z.shape)}, but this {type(self).__name__} has "
                f"{size // 2} complex unknowns. It must be (*batch, {size // 2})."
            )
        return to_pairs(z)
