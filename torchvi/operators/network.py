"""A trainable map that stays monotone whatever its weights."""

import torch
from torch import Tensor, nn

from torchvi._core.tensors import require, require_count
from torchvi._core.vectors import times
from torchvi.operators._norms import exact_norm
from torchvi.operators.maps import Map


class MonotoneNetwork(Map):
    """x ↦ μx + Wᵀ softplus(Wx + b) + (S − Sᵀ)x + q, with W, b, S and q trained.

    The second term is the gradient of a convex function and the third is skew, as in a game, so
    ⟨f(x) − f(z), x − z⟩ ≥ μ‖x − z‖². For μ > 0 a VI with this map has exactly one solution.

    Args:
        size: the length of x.
        hidden: the number of rows of W.
        modulus: μ, which is fixed.

    Examples:
        >>> f, (x, z) = MonotoneNetwork(3), torch.randn(2, 3)
        >>> bool((f(x) - f(z)) @ (x - z) >= 0.1 * (x - z).square().sum())
        True
    """

    def __init__(self, size: int, hidden: int = 64, modulus: float = 0.1) -> None:
        require_count(size, "size")
        require_count(hidden, "hidden")
        require(modulus >= 0, f"modulus must be at least 0, but got {modulus!r}.")
        super().__init__()
        self.size, self.modulus = size, float(modulus)
        self.hold("W", nn.Parameter(torch.randn(hidden, size) / max(hidden, size) ** 0.5), dims=2)
        self.hold("b", nn.Parameter(torch.zeros(hidden)), dims=1)
        self.hold("S", nn.Parameter(torch.zeros(size, size)), dims=2)
        self.hold("q", nn.Parameter(torch.zeros(size)), dims=1)

    def forward(self, x: Tensor) -> Tensor:
        W, b, S, q = (self.read(name, x) for name in ("W", "b", "S", "q"))
        convex = times(W.mT, nn.functional.softplus(times(W, x) + b))
        return self.modulus * x + convex + times(S - S.mT, x) + q

    def lipschitz(self, like: Tensor) -> Tensor:
        def bound() -> Tensor:
            W, S = self.read("W", like), self.read("S", like)
            return (self.modulus + exact_norm(W) ** 2 + exact_norm(S - S.mT)).unsqueeze(-1)

        return self.derived(("lipschitz", like.dtype, like.device), bound)
