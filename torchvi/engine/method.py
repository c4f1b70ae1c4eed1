"""What the loop asks of a method."""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

from torch import nn

from torchvi._core.tensors import Value
from torchvi.engine.options import Controls, Options
from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.engine.stopping import Termination
from torchvi.problems.base import Form, Iterate, Problem

P = TypeVar("P", bound=Problem)
S = TypeVar("S")


class Method(nn.Module, Generic[P, S]):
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

    certifies_always: ClassVar[bool] = False
    """Whether steps are so dear that every stopping test should also seek a certificate."""

    erratic: ClassVar[bool] = False
    """Whether step lengths come from the iterates, which can make a long run chaotic."""

    distributed: ClassVar[bool] = False
    """Whether every sum over blocks goes through `problem.total`, as it must across processes."""

    public: ClassVar[bool] = True
    """Whether users choose this method by name, so that messages may use that name."""

    exported: ClassVar[bool] = False
    """Whether `torchvi.solvers` has this very class, so that messages may recommend it."""

    def __init__(self, settings: Mapping[str, Value | None], options: Options) -> None:
        super().__init__()
        self.settings = Settings(settings, self.ranges)
        self.options = Controls.of(options)

    def start(self, problem: P, point: Iterate, p: Parameters) -> S:
        """The state before the first step, with any constants that steps need."""
        raise NotImplementedError

    def step(self, problem: P, state: S, p: Parameters) -> S:
        """One iteration. It reads no value on the host and changes no tensor in place."""
        raise NotImplementedError

    def adapt(self, problem: P, state: S, p: Parameters) -> S:
        """Restart, retune or polish. A solve to tolerance calls this before each stopping test."""
        return state

    def steps_between_tests(self, state: S) -> int:
        """`check_every`, unless the cost of a step depends on the state."""
        return self.check_every

    def worth_testing(self, problem: P, state: S, steps: int) -> bool:
        """False if the method's own residuals show that no sample is near its tolerance.

        The loop then goes on without a stopping test. It must be true now and then, since only a
        test finds a problem infeasible.
        """
        return True

    def tested(self, problem: P, state: S) -> Termination | None:
        """The result of the stopping test, if `adapt` has applied it or a stricter one."""
        return None

    def answer(self, problem: P, state: Any) -> Iterate:
        """The answer so far."""
        multiplier = getattr(state, "multiplier", None)
        return Iterate.primal(state.x) if multiplier is None else Iterate(state.x, multiplier)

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
            able = sorted({c.__name__ for c in _exported(Method) if c.form_of(problem)})
            raise TypeError(
                f"{type(self).__name__} cannot take this {type(problem).__name__}. "
                f"Use {', '.join(['tv.solve', *(f'solvers.{name}' for name in able)])}."
            )
        return form

    def extra_repr(self) -> str:
        return self.settings.extra_repr()


def _exported(kind: type[Method[Any, Any]]) -> list[type[Method[Any, Any]]]:
    below = [found for child in kind.__subclasses__() for found in _exported(child)]
    return [kind, *below] if kind.__dict__.get("exported") else below
