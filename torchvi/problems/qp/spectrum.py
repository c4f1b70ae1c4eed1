"""One factorisation of shared matrices that serves every sample, at every penalty."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.part import Part
from torchvi._core.vectors import norm, positive_or, times
from torchvi.problems.qp.system import System

# It is worth its cost from this many samples on, and fits up to that many entries.
_SAMPLES, _ENTRIES = 8, 2**23
# The weight of the variables beside the inequalities, if there are no bounds to enforce.
_UNBOUNDED_WEIGHT = 1e-2


class Spectrum(Part):
    """The problem as one in u, for which z = (Ĝx̂, x̂) · weight is the plane z = Xb + Wu.

    On that plane Ax = b holds and the objective is ½uᵀΛu + ⟨Wᵀ(0, q / weight) + Rb, u⟩. W has
    orthonormal columns, to which those of X are orthogonal, and Λ is diagonal: they solve a
    generalised eigenproblem on the null space of A.
    """

    W: Tensor
    X: Tensor
    R: Tensor
    eigenvalues: Tensor
    weight: Tensor
    pseudoinverse: Tensor
    """That of Aᵀ."""
    P: Tensor
    """Its product with P."""
    G: Tensor
    """Its product with Gᵀ."""

    def __init__(self, system: System, boxed: bool, like: Tensor) -> None:
        super().__init__()
        wide = like.double()
        P, C = system.P.to_dense(wide), system.C.to_dense(wide)
        A, G, n = C[: system.equalities], C[system.equalities :], len(P)
        left, singular, right = torch.linalg.svd(A)
        rank = int((singular > 10 * torch.finfo(like.dtype).eps * singular[:1]).sum())
        inverse, null = (right[:rank].T / singular[:rank]) @ left[:, :rank].T, right[rank:].T
        rows, own = 1 / positive_or(norm(G), 1.0), 1.0 if boxed else _UNBOUNDED_WEIGHT

        def lifted(x: Tensor) -> Tensor:
            return torch.cat([rows * (G @ x), own * x])

        if len(G) or not boxed:
            triangle = torch.linalg.qr(lifted(null), mode="r").R
            null = torch.linalg.solve_triangular(triangle, null, upper=True, left=False)
        curved = P @ null
        eigenvalues, rotation = torch.linalg.eigh(null.T @ curved)
        W, X, eigenvalues = lifted(null @ rotation), lifted(inverse), eigenvalues.relu()
        overlap = W.T @ X
        for name, value in {
            "W": W,
            "X": X - W @ overlap,
            "R": rotation.T @ (curved.T @ inverse) - eigenvalues.unsqueeze(-1) * overlap,
            "eigenvalues": eigenvalues,
            "weight": torch.cat([rows.squeeze(-1), P.new_full((n,), own)]),
            "pseudoinverse": inverse.T.contiguous(),
            "P": inverse.T @ P,
            "G": (G @ inverse).T,
        }.items():
            self.register_buffer(name, value.to(like.dtype))
        self.sizes = [len(G), n]

    def plane(self, q: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The point Xb, and the objective's gradient in u there."""
        gradient = times(self.W[self.sizes[0] :].T, q) / self.weight[-1]
        return times(self.X, b), gradient + times(self.R, b)

    def recover(self, z: Tensor, force: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """x̂ and ŷ, from z and the multiplier of its bounds."""
        x = z[..., self.sizes[0] :] / self.weight[-1]
        inequality, bound = (force * self.weight).split(self.sizes, -1)
        equality = (
            times(self.P, x) + times(self.pseudoinverse, q - bound) - times(self.G, inequality)
        )
        return x, torch.cat([equality, inequality], -1)


def patience(system: System, batch: torch.Size) -> int:
    """How many steps with a `Spectrum` to try before each sample is factored. 0 if none pay."""
    rows, n = system.C.shape
    fits = system.explicit and n * (n + rows) <= _ENTRIES
    shared = batch.numel() >= _SAMPLES and not batch_shape(system)
    return max(2 * (n + rows), 300) if fits and shared else 0


@torch.no_grad()
def spectrum_of(system: System, boxed: bool, like: Tensor) -> Spectrum:
    """The system's spectrum, which is computed once."""
    key = ("spectrum", boxed, like.dtype)
    return system.derived(key, lambda: Spectrum(system, boxed, like.new_empty(0)))
