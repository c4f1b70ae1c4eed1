"""What the driver asks of a method. A method finds points, and never gives a status."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from torch import Tensor, nn

from torchvi._core.part import shallow_copy
from torchvi._core.tensors import Value
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.problems.base import Form, Iterate, Problem, Residual

if TYPE_CHECKING:
    from torchvi.engine.adjoints import Adjoint

P = TypeVar("P", bound=Problem)
S = TypeVar("S")


class UnsuitableError(TypeError):
    """A method found, on starting, that it cannot take the problem. The driver tries the next."""


class Method(nn.Module, Generic[P]):
    """An entry in the list that the driver works through."""

    in_float64: ClassVar[bool] = False
    """Whether it computes in float64. The driver converts the problem, unless for a kernel."""

    step_budget: int | None = None
    """How many steps it may take before the next method has its turn."""

    @property
    def ends_exactly(self) -> bool:
        """Whether it ends as near the solution as float64 allows, so that nothing can follow it."""
        return self.in_float64

    def limited(self, steps: int) -> Self:
        """This method with a `step_budget`."""
        twin = shallow_copy(self)
        twin.step_budget = steps
        return twin

    def obstacle(self, problem: P, options: ResolvedOptions) -> str | None:
        """Why the driver should pass over this method, in words that follow "because"."""
        return None

    def own_adjoint(self, problem: P, point: Iterate) -> "Adjoint | None":
        """Its own way to the implicit gradient at an answer, if that beats the general one."""
        return None


class Proposal(NamedTuple):
    """What a direct method found. Every tensor has the whole batch, and none has a gradient."""

    point: Iterate
    steps: Tensor
    residual: Residual | None = None
    """The problem's residuals at the point. If they are left out, the driver measures them.

    A value of inf says that the method gave up on a sample, whose point must still be finite. NaN
    says that the sample's data are not finite.
    """
    error: Tensor | None = None
    """An estimate of the relative error in x, `(*batch,)`. If it is left out, the problem's own."""
    certificate: Iterate | None = None
    """A ray and a Farkas vector for the problem to check, with zeros where there is none."""
    adjoint: "Adjoint | None" = None
    """An adjoint that reuses the work, such as the last factor."""
    history: Tensor | None = None
    """With `history=True`, the residual after each step, `(*batch, steps.max())`."""


class DirectMethod(Method[P]):
    """A method that runs each sample to its end in one call."""

    records: ClassVar[bool] = False
    """Whether it can give a `Proposal.history`."""

    def solve(
        self, problem: P, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        """Solve, in the dtype and on the device of `like`.

        Autograd is on, so that an adjoint can be given its inputs with their history.
        """
        raise NotImplementedError


class Cost(NamedTuple):
    """What decides whether work on an accelerator is copied to the host for a kernel."""

    multiplications: float
    """The kernel's, for the whole batch."""
    launches: float
    """The operations that tensor methods would launch in its place."""


class Kernel(DirectMethod[P]):
    """A compiled method. The driver gives it the problem on the host."""

    in_float64: ClassVar[bool] = True

    def cost(self, problem: P) -> Cost:
        """A rough estimate, from shapes alone."""
        raise NotImplementedError


class IterativeMethod(Method[P], Generic[P, S]):
    """An iteration on problems of type P, with a state of type S.

    A state is a named tuple, with the answer so far in `x` and, if there is one, `multiplier`.
    The loop drops finished samples from it, so each tensor in it either broadcasts to
    `(*batch, k)` or starts with the whole batch. A shared matrix goes in as an operator.
    """

    takes: ClassVar[tuple[type[Problem], ...]] = ()
    """The forms that `step` works on, the preferred first."""

    ranges: ClassVar[Mapping[str, Range]] = {}
    """The method's parameters. Each can be given, chosen or learned."""

    check_every: ClassVar[int] = 10
    """Steps between stopping tests."""

    erratic: ClassVar[bool] = False
    """Whether step lengths come from the iterates, which can make a long run chaotic."""

    distributed: ClassVar[bool] = False
    """Whether every sum over blocks goes through `problem.total`, as it must across processes."""

    def __init__(
        self, settings: Mapping[str, Value | None] | None = None, options: Options | None = None
    ) -> None:
        super().__init__()
        self.settings = Settings(settings or {}, self.ranges)
        self.options = ResolvedOptions.of(options or {})

    def start(self, problem: P, point: Iterate, p: Parameters) -> S:
        """The state before the first step, with any constants that steps need."""
        raise NotImplementedError

    def step(self, problem: P, state: S, p: Parameters) -> S:
        """One iteration. It reads no value on the host and changes no tensor in place."""
        raise NotImplementedError

    def adapt(self, problem: P, state: S, p: Parameters) -> S:
        """Restart, retune or polish. A solve to tolerance calls this before each stopping test."""
        return state

    def answer(self, problem: P, state: Any) -> Iterate:
        """The answer so far."""
        multiplier = getattr(state, "multiplier", None)
        return Iterate.primal(state.x) if multiplier is None else Iterate(state.x, multiplier)

    def worth_testing(self, problem: P, state: S, steps: int) -> bool:
        """False if the method's own residuals show that no sample is near its tolerance.

        The loop then goes on without a stopping test. It must be true now and then, since only a
        test finds a problem infeasible.
        """
        return True

    def steps_between_tests(self, state: S) -> int:
        """`check_every`, unless the cost of a step depends on the state."""
        return self.check_every

    @classmethod
    def suits(cls, problem: P) -> bool:
        """Whether a problem in one of the forms of `takes` meets the method's other needs."""
        return True

    @classmethod
    def form_of(cls, problem: Problem) -> Form[Any] | None:
        """The form in which this method takes a problem, if it does."""
        if problem.distributed and not cls.distributed:
            return None
        forms: Any = (problem.posed_as(kind) for kind in cls.takes)
        return next((form for form in forms if form and cls.suits(form.problem)), None)

    def pose(self, problem: Problem) -> Form[P]:
        """`form_of`, or an error that names the solvers that do take the problem."""
        if (form := self.form_of(problem)) is None:
            able = sorted(f"solvers.{kind.__name__}" for kind in NAMED if kind.form_of(problem))
            raise TypeError(
                f"{type(self).__name__} cannot take this {type(problem).__name__}. "
                f"Use {', '.join(['tv.solve', *able])}."
            )
        return form

    def with_options(self, options: ResolvedOptions) -> Self:
        """This method under the options of one solve."""
        if options is self.options:
            return self
        twin = shallow_copy(self)
        twin.options = options
        return twin

    def extra_repr(self) -> str:
        return self.settings.extra_repr()


NAMED: list[type[IterativeMethod[Any, Any]]] = []
"""The solvers that `torchvi.solvers` exports, which messages may recommend."""
