"""The variational inequality."""

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.products import times
from torchvi._core.tensors import concrete, widened
from torchvi._core.vectors import divide, norm, positive_or
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine, Map, MapLike
from torchvi.penalties.base import Penalty
from torchvi.problems.base import Condition, Iterate, Problem, Residual
from torchvi.problems.certificates import is_dual_infeasible
from torchvi.problems.entropic import LOGARITHM, Response, is_entropic, logarithmic
from torchvi.problems.error_bound import Accuracy, is_strongly_monotone
from torchvi.problems.sparse_jacobian import transposed_inverse
from torchvi.problems.term import Term, is_affine, length_of
from torchvi.sets.base import Set

_ALWAYS_LINEARISED, _JACOBIAN_ENTRIES, _LARGEST_FACTORED = 32, 2**20, 2048
# The relative residual to which an adjoint is solved at best.
_FINEST = 1e-11


class VI(Term, Problem):
    """Find x in `domain` with ⟨f(x), z − x⟩ + g(z) − g(x) ≥ 0 for all z in it.

    Args:
        f: a monotone function or module from `(*batch, n)` to the same shape.
        domain: a set. None means all of ℝⁿ.
        penalty: g. None means zero.

    If neither f nor the domain fixes n, the solver needs a starting point.

    Examples:
        A complementarity problem, x ≥ 0 with f(x) ≥ 0 and ⟨x, f(x)⟩ = 0:

        >>> import torchvi as tv
        >>> f = tv.operators.Affine([[2.0, 1.0], [-1.0, 2.0]], [-4.0, 3.0])
        >>> tv.solve(VI(f, tv.sets.NonNegative())).x.round(decimals=3)
        tensor([2., 0.])
    """

    f: Map

    def __init__(
        self, f: MapLike, domain: Set | None = None, penalty: Penalty | None = None
    ) -> None:
        if f is None:
            raise TypeError("f must be a function or a module. To project, call the set itself.")
        super().__init__(f, domain, penalty)

    def project(self, x: Tensor) -> Tensor:
        return self.domain.project(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, value = point.x, self.f(point.x)
        scale = self.operator_scale(x, value, reference_scale)
        residual = self.stationarity(x, value, scale, length_of(x, reference_scale))
        if not is_entropic(self):
            return residual
        # With an entropy, each entry must also be right beside its own size.
        response = Response(self, x)
        return Residual.of(
            [residual, Residual(response.weight.to(x) * response.mismatch(x), scale)]
        )

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        x = point.x
        if is_entropic(self):
            response = Response(self, x)
            return response.condition(response(response.scores(x.detach())))
        with torch.no_grad():
            value = self.f(x)
            scale = positive_or(self.operator_scale(x, value, reference_scale), 1.0)
            step = self.step_length(x, value, scale, length_of(x, reference_scale)) / scale

        def function(u: Tensor, shift: Tensor | None = None) -> Tensor:
            trial = u - step * self.f(u)
            return u - self.prox(trial if shift is None else trial + shift, step)

        guess = transposed_inverse([self], [step], lambda: [x - step * value], x)
        return Condition(x, function, Iterate.primal, guess, function)

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """With an entropy or a logarithm in f, an entry's error counts beside its own size."""
        x = point.x
        if is_entropic(self):
            return Response(self, x).mismatch(x)
        error = self._error_in_norm(point, reference_scale, wanted, accuracy)
        if is_affine(self):
            return error
        # The residual and the adjoint see no detail below this size.
        blur = (length_of(x, reference_scale) * accuracy.rtol).maximum(_FINEST * norm(x))
        unresolved = logarithmic(self, x, wanted & (x > 0) & (accuracy.error * x < blur))
        relative = (blur / x).clamp(max=1).where(unresolved, 0.0).amax(-1, keepdim=True)
        return torch.where(relative > 0, relative, error)

    def advice(self, x: Tensor) -> list[str]:
        if self.penalty is not None or not concrete(x):
            return []
        near_zero = torch.full_like(widened(x), 1e-4)
        return [LOGARITHM] if logarithmic(self, near_zero, near_zero > 0).any() else []

    def _error_in_norm(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """If f is strongly monotone with modulus μ, the error is at most the residual over μ."""
        if (linearised := self._linearised(point.x)) is not None:
            value, matrix = linearised
            terms = norm(times(matrix, point.x)) + norm(value)
            slope = divide(terms, length_of(point.x, reference_scale))
            slope = slope.maximum(norm(matrix).amax(-2)).where(wanted, 0.0)
            wanted = wanted & ~is_strongly_monotone(matrix, slope * accuracy.rtol / accuracy.error)
            if not wanted.any():
                return torch.zeros_like(slope)
        return super().error(point, reference_scale, wanted, accuracy).where(wanted, 0.0)

    def _linearised(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """f(x) and its Jacobian, if that is cheap to get and to factor."""
        f, size = self.f, x.shape[-1]
        if not self.domain.convex:
            return None
        if isinstance(f, Affine) and isinstance(f.M, Dense):
            return (f(x), f.M.to_dense(x)) if size <= _LARGEST_FACTORED else None
        if size > _ALWAYS_LINEARISED and x.numel() * size > _JACOBIAN_ENTRIES:
            return None
        try:
            jacobian = Jacobian(f, x)
            return jacobian.value.detach(), jacobian.matrix()
        except RuntimeError:  # f is constant, or its backward pass cannot be vectorised.
            return None

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        if is_entropic(self):
            return Response(self, point.x).is_empty(point.x)
        return super().infeasible(point, earlier)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        if is_entropic(self):  # It grows faster than any linear function.
            return super().unbounded(point, earlier)
        return is_dual_infeasible([self], [point.x], [point.x - earlier.x])[0]
