"""The parts of a complex problem, as real parts that act on the pairs (Re, Im) of its entries."""

from torch import Tensor

from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.pointwise import Pointwise
from torchvi.operators.convert import real_form
from torchvi.operators.maps import Map
from torchvi.penalties.base import Penalty
from torchvi.problems.block import Block
from torchvi.sets.base import Reals, Set


def paired_set(domain: Set, name: str) -> Set:
    """A set of complex vectors as one of their pairs."""
    _require_complex(domain, name, "sets.L1Ball, sets.Ball or sets.Point")
    return domain if isinstance(domain, Reals) else _PairedSet(domain)


def paired_block(block: Block, name: str) -> Block:
    """A block of complex unknowns as one of their pairs."""
    if type(block) is not Block:
        raise TypeError(f"{name} must be a plain problems.Block, since the problem is complex.")
    penalty = block.penalty
    if penalty is not None:
        _require_complex(penalty, f"{name}.penalty", "penalties.L1, WeightedL1 or ElasticNet")
        penalty = _PairedPenalty(penalty)
    f = None if block.f is None else _PairedMap(block.f)
    return Block(real_form(block.A), f, paired_set(block.domain, f"{name}.domain"), penalty)


def _require_complex(part: Pointwise, name: str, choices: str) -> None:
    if not part.takes_complex:
        raise TypeError(
            f"The problem is complex, but {name} is a {type(part).__name__}, which acts on real "
            f"vectors only. Use {choices}. If the unknown is real, make the data real: stack the "
            "real and the imaginary parts of A, and likewise those of the right side."
        )


class _PairedSet(Set):
    _unnamed = ("inner",)

    def __init__(self, inner: Set) -> None:
        super().__init__()
        self.inner = inner

    def project(self, x: Tensor) -> Tensor:
        return to_pairs(self.inner.project(from_pairs(x)))


class _PairedPenalty(Penalty):
    _unnamed = ("inner",)

    def __init__(self, inner: Penalty) -> None:
        super().__init__()
        self.inner = inner

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(from_pairs(x))

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return to_pairs(self.inner.prox(from_pairs(x), step))


class _PairedMap(Map):
    _unnamed = ("inner",)

    def __init__(self, inner: Map) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return to_pairs(self.inner(from_pairs(x)))

    def lipschitz(self, like: Tensor) -> Tensor | None:
        return self.inner.lipschitz(like)
