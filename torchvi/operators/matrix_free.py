"""A user's linear function as an operator."""

from typing import Self

import torch
from torch import Tensor, nn

from torchvi._core.closures import Closure
from torchvi._core.complex import from_pairs
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.part import require_alike
from torchvi._core.tensors import (
    concrete,
    full_precision,
    has_own_dtype,
    require,
    require_count,
    widened,
)
from torchvi._core.vectors import dot, norm, probe_vector
from torchvi.operators.base import LinearOperator


class MatrixFree(LinearOperator, Closure):
    """A linear function from `(*batch, n)` to `(*batch, m)`, as an operator.

    Gradients reach every tensor that the function reads, and those may be batched. It is tried
    here on a few vectors, and refused if it is visibly not linear or its adjoint is wrong.

    Args:
        function: x ↦ Ax, a function or a module.
        shape: (m, n).
        adjoint: y ↦ Aᵀy. Without it, autograd finds the adjoint at about twice the cost.
        like: a tensor of the dtype and device that the function works in, if they are neither
            torch's defaults nor those of its parameters. A complex one makes the operator complex.

    Examples:
        >>> MatrixFree(lambda x: x.cumsum(-1), (3, 3)).adjoint([1, 2, 3])
        tensor([6., 5., 3.])
    """

    # Zeros that tell the engine the function's batch shape, dtype and device.
    _sample: Tensor

    def __init__(
        self,
        function: Linear,
        shape: tuple[int, int],
        adjoint: Linear | None = None,
        *,
        like: Tensor | None = None,
    ) -> None:
        if not callable(function) or not (adjoint is None or callable(adjoint)):
            raise TypeError("function and adjoint must be callable. For a matrix, use Dense.")
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"shape must be (outputs, inputs), but got {shape!r}.")
        for size in shape:
            require_count(size, "Each size in shape")
        super().__init__((shape[0], shape[1]))
        self.function, self.transposed = function, adjoint
        if like is None and isinstance(function, nn.Module):
            tensors = (*function.parameters(), *function.buffers())
            like = next((tensor for tensor in tensors if has_own_dtype(tensor)), None)
        self.is_complex = like is not None and like.is_complex()
        probe = self._probe(widened(torch.empty(0) if like is None else like))
        with torch.no_grad(), full_precision(probe.device):
            image = self._first_call(probe)
            self.hold("_sample", image.real.new_zeros(*image.shape[:-1], 1), dims=1)
            if concrete(image):
                self._require_linear(probe, image)
        if like is None:
            self._adaptable.add("_sample")

    def matvec(self, x: Tensor) -> Tensor:
        return self._call("function", x, self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        if self.transposed is not None:
            return self._call("adjoint", y, self.shape[1])
        # Each sample needs its own point, or their gradients would add up.
        origin = y.new_zeros(
            *torch.broadcast_shapes(y.shape, self._sample.shape)[:-1], self.shape[1]
        )
        jacobian = Jacobian(self.matvec, origin, differentiable=True)
        return jacobian.transposed(y.expand(jacobian.value.shape))

    def _call(self, name: str, x: Tensor, size: int) -> Tensor:
        x = self._masked(x)
        value = self.call("transposed" if name == "adjoint" else name, x)
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must return a tensor, but gave {type(value).__name__}.")
        if value.ndim < x.ndim or value.shape[-1] != size:
            raise ValueError(
                f"{name} returned shape {tuple(value.shape)} for an input of shape "
                f"{tuple(x.shape)}, but shape={self.shape} calls for {(*x.shape[:-1], size)}. "
                "Work along the last dimension, and flatten images into it."
            )
        if value.is_complex() != self.is_complex:
            raise TypeError(
                f"{name} returned {value.dtype} for an input of {x.dtype}. An operator is complex "
                "on both sides or on neither: for a complex one, pass a complex tensor as like=."
            )
        require_alike(f"the value of {name}", value, "its input", x)
        return self._masked(value.to(x.dtype))

    def _masked(self, x: Tensor) -> Tensor:
        return x if self.bad is None else torch.where(self.bad.unsqueeze(-1), 0.0, x)

    def _probe(self, like: Tensor) -> Tensor:
        """A fixed vector with entries near 1 in size, where a nonlinearity would show."""
        size = self.shape[1] * (2 if self.is_complex else 1)
        probe = probe_vector(size, like.real) * size**0.5
        return from_pairs(probe) if self.is_complex else probe

    def _first_call(self, probe: Tensor) -> Tensor:
        try:
            return self.matvec(probe)
        except (RuntimeError, TypeError) as error:
            raise ValueError(
                f"function failed on a {probe.dtype} vector of size {len(probe)} on "
                f"{probe.device}: {error}\nCheck that shape is (outputs, inputs). If it works in "
                "another dtype or on another device, pass such a tensor as like=."
            ) from error

    def _require_linear(self, u: Tensor, image: Tensor) -> None:
        """Test A(2u − 3v) = 2Au − 3Av, with u alone and the others as a batch, and the adjoint."""
        tolerance, v = torch.finfo(u.dtype).eps ** (1 / 3), -u.roll(1) / 2
        three = 3j if self.is_complex else 3  # It shows a conjugation, or a real part.
        pair = torch.stack([v, 2 * u - three * v]).view(2, *(1,) * (image.ndim - 1), -1)
        other, mixed = self.matvec(pair)
        require(
            ~(norm(mixed - 2 * image + three * other) > tolerance * (norm(image) + norm(other))),
            "function must be linear, and act on each row of a batch alone, but f(2u − 3v) is "
            "not 2f(u) − 3f(v). Remove any constant term, such as a bias.",
        )
        energy = norm(image) ** 2
        require(
            ~((dot(u.conj(), self.rmatvec(image)) - energy).abs() > tolerance * energy),
            "The adjoint does not satisfy ⟨Ax, y⟩ = ⟨x, Aᵀy⟩. "
            + (
                "Autograd cannot see through function, so pass adjoint."
                if self.transposed is None
                else "Correct adjoint, or leave it out to have autograd find it."
            ),
        )

    def _sources(self) -> list[Tensor]:
        # What the function reads is hidden, but a change in it shows in its response.
        return [self.matvec(self._probe(widened(self._sample)))]

    def _with_masked_samples(self, bad: Tensor) -> Self:
        # If all samples share the function, it is not what spoilt one.
        return self if self._sample.ndim == 1 else super()._with_masked_samples(bad)
