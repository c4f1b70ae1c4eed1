"""The algebra of second-order cones, with one cone for each group of a vector's entries.

The scaling is Nesterov and Todd's, in the form of a hyperbolic rotation.
"""

from typing import NamedTuple

from torch import Tensor

from torchvi.penalties._dual import Conjugate


class Vectors(NamedTuple):
    """A vector (head, tail) for each group. It is in the cone if head ≥ ‖tail‖."""

    head: Tensor
    tail: Tensor

    def plus(self, other: "Vectors", factor: Tensor | float) -> "Vectors":
        """self + factor · other, for one factor a sample."""
        return Vectors(self.head + factor * other.head, self.tail + factor * other.tail)

    def reflected(self) -> "Vectors":
        return Vectors(self.head, -self.tail)


class Cones(NamedTuple):
    """Operations on each group's vector."""

    groups: Conjugate

    def dot(self, a: Vectors, b: Vectors) -> Tensor:
        return a.head * b.head + self.groups.sum(a.tail * b.tail)

    def determinant(self, a: Vectors) -> Tensor:
        size = self.groups.sizes(a.tail)
        return (a.head - size) * (a.head + size)

    def times(self, factors: Tensor, a: Vectors) -> Vectors:
        return Vectors(factors * a.head, self.groups.spread(factors) * a.tail)

    def product(self, a: Vectors, b: Vectors) -> Vectors:
        """The Jordan product a ∘ b."""
        spread = self.groups.spread
        return Vectors(self.dot(a, b), spread(a.head) * b.tail + spread(b.head) * a.tail)

    def quotient(self, c: Vectors, a: Vectors) -> Vectors:
        """The b with a ∘ b = c."""
        head, spread = self.dot(a.reflected(), c) / self.determinant(a), self.groups.spread
        return Vectors(head, (c.tail - spread(head) * a.tail) / spread(a.head))

    def boost(self, w: Vectors, a: Vectors) -> Vectors:
        """The hyperbolic rotation that takes (1, 0) to w, of determinant 1, applied to a."""
        head = self.dot(w, a)
        return Vectors(head, a.tail + self.groups.spread((a.head + head) / (1 + w.head)) * w.tail)

    def rate(self, a: Vectors, d: Vectors) -> Tensor:
        """1 / α for the α at which a + αd leaves the cone. It is not positive if that is never."""
        unit = self.determinant(a).rsqrt()
        seen = self.boost(self.times(unit, a).reflected(), d)
        return unit * (self.groups.sizes(seen.tail) - seen.head)


class Scaling(NamedTuple):
    """Nesterov and Todd's W = η · boost(w), for which W⁻¹ primal = W dual."""

    cones: Cones
    eta: Tensor
    w: Vectors
    dual: Vectors

    @classmethod
    def of(cls, cones: Cones, primal: Vectors, dual: Vectors) -> "Scaling":
        roots = cones.determinant(primal).sqrt(), cones.determinant(dual).sqrt()
        a, b = cones.times(1 / roots[0], primal), cones.times(1 / roots[1], dual)
        w = cones.times((2 + 2 * cones.dot(a, b)).rsqrt(), a.plus(b.reflected(), 1.0))
        return cls(cones, (roots[0] / roots[1]).sqrt(), w, dual)

    def times(self, a: Vectors) -> Vectors:
        """Wa."""
        return self.cones.times(self.eta, self.cones.boost(self.w, a))

    def squared(self, a: Vectors) -> Vectors:
        """W²a."""
        along = self.cones.times(2 * self.cones.dot(self.w, a), self.w)
        return self.cones.times(self.eta**2, along.plus(a.reflected(), -1.0))

    def compliance(self) -> tuple[Tensor, Tensor]:
        """c and u, where cI + uuᵀ is the block of W² that belongs to the tails."""
        return self.eta**2, self.cones.times(2**0.5 * self.eta, self.w).tail

    def corrected(self, mu: Tensor, primal_step: Vectors, dual_step: Vectors) -> Vectors:
        """The primal point that is central at μ, less the second-order term of the steps."""
        cones = self.cones
        scaled = cones.times(1 / self.eta, cones.boost(self.w.reflected(), primal_step))
        head, tail = cones.product(scaled, self.times(dual_step))
        return self.times(cones.quotient(Vectors(mu - head, -tail), self.times(self.dual)))
