"""A quadratic program with an entropy in its objective."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Value, require
from torchvi._core.vectors import join
from torchvi.operators.algebra import vstack
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Affine
from torchvi.penalties.entropy import Entropy
from torchvi.penalties.entropy.objective import Objective, largest
from torchvi.penalties.entropy.polytope import Polytope
from torchvi.problems.base import Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.entropic import log_distance
from torchvi.problems.qp.entries import is_diagonal
from torchvi.problems.qp.problem import QP
from torchvi.problems.structured import StructuredVI
from torchvi.sets.linear_form import LinearForm, Rows
from torchvi.sets.search import in_float64
from torchvi.sets.simple import Box

# A bound of this size stands for infinity, as it does in a `QP`.
_INFINITE = 1e20


class EntropicQP(Problem):
    """A `QP` plus entropy · Σ xᵢ log xᵢ, with that program's multipliers. q may hold +inf."""

    _unnamed = ("program",)
    size: int
    entropy: Tensor | float

    def __init__(self, program: QP, entropy: Value) -> None:
        super().__init__()
        if program.soft is not None or program.cones:
            raise ValueError(
                "entropy cannot be combined with soft or cones. Leave one of them out, or pose a "
                "problems.StructuredVI with penalties.Entropy on one block."
            )
        self.program, self.size, self.multipliers = program, program.size, program.multipliers
        self.hold("entropy", entropy, dims=0)
        weight = self.entropy
        require(
            ~((weight <= 0) | weight.isinf())
            if isinstance(weight, Tensor)
            else 0 < weight < torch.inf,
            "entropy must be positive and finite, but is not. If it is learned, pass it through "
            "softplus or exp. For none, pass entropy=None and lb=0.",
        )
        batch_shape(self)
        dtype_like(self)

    def _vector(self, name: str, size: int, like: Tensor) -> Tensor:
        vector = self.program.read(name, like)
        if name in ("h", "ub"):
            vector = vector.masked_fill(vector >= _INFINITE, torch.inf)
        return vector.expand(*vector.shape[:-1], size)

    def region(self, like: Tensor) -> Polytope:
        """The constraints, as dense matrices."""
        matrices, (p, m) = self.program.matrices, self.program.matrices.heights
        equalities, inequalities = (
            Rows(
                M.to_dense(like) if rows else like.new_zeros(0, self.size),
                self._vector(name, rows, like),
            )
            for M, name, rows in ((matrices.A, "b", p), (matrices.G, "h", m))
        )
        lower, upper = (self._vector(name, self.size, like) for name in ("lb", "ub"))
        eps = self.eps or torch.finfo(like.dtype).eps
        return Polytope(LinearForm(lower, upper, equalities, inequalities), Entropy.link, eps)

    def objective(self, like: Tensor) -> Objective:
        """The objective, in float64."""
        matrices, weight = self.program.matrices, in_float64(self.read("entropy", like))
        weight = weight.masked_fill(weight == 0, 1.0)  # A sample that is set aside has zeros.
        objective = Objective(-in_float64(self._vector("q", self.size, like)), weight)
        if "P" in matrices.absent:
            return objective
        if is_diagonal(matrices.P):
            return objective._replace(
                diagonal=in_float64(matrices.P.matvec(like.new_ones(self.size)))
            )
        P = in_float64(matrices.P.to_dense(like))
        return objective._replace(matrix=(P + P.mT) / 2)

    def reduced_cost(self, point: Iterate) -> Tensor:
        """Px + q − Cᵀy."""
        matrices, x = self.program.matrices, point.x
        return (
            matrices.hessian_product(x)
            + self.program.read("q", x)
            - matrices.rmatvec(point.multiplier)
        )

    def bound_multipliers(self, point: Iterate) -> Tensor:
        """The multipliers of lb and ub, which are zero for an entry between them or at zero."""
        x, program = point.x, self.program
        held = (x > 0) & ((x == program.read("lb", x)) | (x == program.read("ub", x)))
        gradient = self.read("entropy", x) * (x.where(held, 1.0).log() + 1)
        return (gradient + self.reduced_cost(point)).where(held, 0.0)

    def project(self, x: Tensor) -> Tensor:
        return x.maximum(self.program.read("lb", x)).minimum(self.program.read("ub", x)).relu()

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        """Stationarity with each entry counted beside its own size, and feasibility."""
        (x, y), matrices = point.with_multipliers(self.multipliers), self.program.matrices
        weight, cost, (p, m) = (
            self.read("entropy", x),
            self.reduced_cost(Iterate(x, y)),
            matrices.heights,
        )
        q = self.program.read("q", x).where(x > 0, 0.0)
        wanted = self.project((-cost.clamp(max=1e30) / weight - 1).clamp(-1e4, 80).exp())
        terms = weight + largest(join([q, matrices.hessian_product(x), matrices.rmatvec(y)]))
        image, sides = matrices.matvec(x), join([self._vector("b", p, x), self._vector("h", m, x)])
        # An inequality must hold, and hold as an equality unless its multiplier is zero.
        binding = (torch.arange(p + m, device=x.device) < p) | (y != 0)
        excess = torch.where(binding, image - sides, (image - sides).relu())
        size = largest(join([image, sides.where(binding, 0.0), x]))
        return Residual.of(
            [
                Residual(weight * log_distance(x, wanted), terms.detach()),
                Residual(largest(excess), size.detach()),
            ]
        )

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        scores = self.objective(point.x).scores.detach()
        costless = Objective(scores.where(scores == -torch.inf, 0.0), scores.new_ones(1))
        return self.region(point.x).minimise(costless).infeasible.to(point.x.device)

    def forms(self) -> Forms:
        return {StructuredVI: self._structured}

    def _structured(self) -> Form[StructuredVI]:
        """Ax = b and Gx − s = 0, with a second block s ≤ h."""
        like = dtype_like(self)
        like, matrices = torch.empty(0) if like is None else like, self.program.matrices
        (p, m), n, P = matrices.heights, self.size, matrices.P
        q, lower, upper = (self._vector(name, n, like) for name in ("q", "lb", "ub"))
        penalty, slacks = Entropy(self.entropy), Box(None, self._vector("h", m, like))
        C = vstack([matrices.A, matrices.G])
        blocks = [Block(C, Affine(0.5 * (P + P.T), q), Box(lower.relu(), upper), penalty)]
        if m:
            blocks.append(Block(-pad(Identity(m).to_dense(like), (0, 0, p, 0)), domain=slacks))

        def lift(point: Iterate) -> Iterate:
            x, y = point.with_multipliers(p + m)
            return Iterate(join([x, slacks.project(matrices.matvec(x)[..., p:])]), y)

        def recover(point: Iterate) -> Iterate:
            (x, slack), y = point.x.split([n, m], -1), point.multiplier
            return Iterate(x, y * pad(slack >= self._vector("h", m, x), (p, 0), value=True))

        return Form(StructuredVI(blocks, pad(self._vector("b", p, like), (0, m))), lift, recover)
