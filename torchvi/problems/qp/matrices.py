"""The matrices of a quadratic program, as the user gave them."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchvi._core.part import Part
from torchvi._core.tensors import Value, as_tensor, concrete
from torchvi._core.vectors import join
from torchvi.operators.algebra import Multiple
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator, is_operator
from torchvi.operators.diagonal import Identity
from torchvi.problems.qp.cones import Cones, checked_sizes
from torchvi.problems.qp.convexity import require_convex, warn_of_one_triangle
from torchvi.problems.qp.entries import Zero, has_entries
from torchvi.problems.qp.system import System, equilibrated

T = TypeVar("T")


class Matrices(Part):
    """P and C = [A; G]. What is derived from them is kept here until one of them changes.

    Args:
        vectors: q and the bounds, which tell the number of unknowns if no matrix does.
        cones: the sizes of the second-order cones in the last rows of G.
    """

    P: LinearOperator
    A: LinearOperator
    G: LinearOperator
    cones: tuple[int, ...] = ()

    def __init__(
        self,
        P: Matrix | None,
        G: Matrix | None,
        A: Matrix | None,
        vectors: Sequence[Value | None] = (),
        cones: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        factor = _number(P)
        P = P if factor is None else None
        named = {"P": P, "A": unless_empty(A, "A"), "G": unless_empty(G, "G")}
        given = {name: as_operator(M, name) for name, M in named.items() if M is not None}
        first = next(iter(given), None)
        self.size = n = _length(vectors) if first is None else given[first].shape[1]
        if n == 0:
            raise ValueError(
                "There must be at least one unknown, but no matrix has a column and q has no "
                "entry. Pass q as (*batch, n)."
            )
        if isinstance(factor, Tensor):
            given["P"] = Multiple(factor, Identity(n))
        elif factor:
            given["P"] = Identity(n, factor)
        for name in named:
            operator = given[name] if name in given else Zero((n if name == "P" else 0, n))
            if name == "P" and operator.shape != (n, n):
                raise ValueError(f"P must be square, but has shape {operator.shape}.")
            if operator.shape[1] != n:
                raise ValueError(
                    f"{name} has shape {operator.shape}, but {first} has {n} columns. "
                    f"Each constraint is a row: (*batch, rows, {n})."
                )
            empty = name in given and not operator.shape[0]
            self._modules[name] = Zero((0, n)) if empty else operator
        self.absent = named.keys() - given.keys()
        self.heights = [self.A.shape[0], self.G.shape[0]]
        if cones is not None:
            self.cones = checked_sizes(cones, self.heights[1])
        warn_of_one_triangle(self.P)

    @property
    def operators(self) -> tuple[LinearOperator, LinearOperator, LinearOperator]:
        return self.P, self.A, self.G

    def second_order(self) -> Cones | None:
        return Cones(self.cones) if self.cones else None

    def kept(self) -> dict[str, Any]:
        """A place for what methods derive from the pattern alone. It outlives changes of value."""
        return self._cache.setdefault("kept", ([], {}))[1]

    def sharing(self, other: "Matrices") -> Self:
        """These matrices, which now use what `other` has `kept`."""
        self._cache["kept"] = [], other.kept()
        return self

    def require_paired(self, name: str, side: str, given: bool) -> None:
        """Refuse constraints that have a matrix and no right side, or the reverse."""
        if not given and getattr(self, name).shape[0]:
            raise TypeError(f"{name} was given without {side}. Pass {side}=0.0 if it is zero.")
        if given and name in self.absent:
            raise TypeError(f"{side} was given without {name}. For bounds, use lb and ub.")

    def have_entries(self) -> bool:
        """Whether all three are stored entry by entry, or can be written out cheaply."""
        return all(has_entries(M) for M in self.operators)

    def hessian_product(self, x: Tensor) -> Tensor:
        """Px, for the symmetric part of P."""
        return self.P.matvec(x).lerp(self.P.rmatvec(x), 0.5)

    def matvec(self, x: Tensor) -> Tensor:
        """Cx."""
        return join([M.matvec(x) for M in (self.A, self.G) if M.shape[0]] or [x[..., :0]])

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        """Cᵀy."""
        if 0 in self.heights:
            return (self.A if self.heights[0] else self.G).rmatvec(multiplier)
        equality, inequality = multiplier.split(self.heights, -1)
        return self.A.rmatvec(equality) + self.G.rmatvec(inequality)

    @torch.no_grad()
    def system(self, like: Tensor) -> System:
        """The matrices in equilibrated units. An indefinite P is refused."""

        def build() -> System:
            system = equilibrated(self.P, self.A, self.G, self.second_order(), like)
            if concrete(like):
                require_convex(system)
            return system

        return self.derived(("system", like.dtype, like.device), build)


def unless_empty(value: T, name: str) -> T | None:
    """None for an empty vector, which is how qpth's users write an absent constraint."""
    return None if _dense_shape(value, name) == (0,) else value


def _number(P: Any) -> Tensor | float | None:
    """The multiple of the identity that P stands for, or None if it is a matrix or absent."""
    if isinstance(P, Real):
        return float(P)
    if (shape := _dense_shape(P, "P")) is not None and len(shape) == 1:
        raise ValueError(
            f"P must be a number, a matrix (n, n) or a batch of them, but has shape "
            f"{tuple(shape)}. Write a diagonal as operators.Diagonal(P), which costs less than "
            "torch.diag_embed(P), and a linear program as P=None."
        )
    return as_tensor(P, "P") if shape == () else None


def _dense_shape(value: Any, name: str) -> torch.Size | None:
    if isinstance(value, Tensor) and value.layout == torch.strided:
        return value.shape
    if value is None or is_operator(value):
        return None
    return as_tensor(value, name).shape


def _length(vectors: Sequence[Value | None]) -> int:
    shapes = (as_tensor(v, "q").shape for v in vectors if v is not None)
    return next((shape[-1] for shape in shapes if shape), 0)
