"""One factorisation of shared matrices that serves every sample, penalty and active set."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.batching import batch_shape
from torchvi._core.part import Part
from torchvi._core.vectors import join, norm, positive_or, times
from torchvi.operators.diagonal import Diagonal
from torchvi.problems.base import Iterate
from torchvi.problems.qp.kkt import Active, Solve
from torchvi.problems.qp.system import System, nearly_dependent

# It is worth its cost from this many samples on, and fits up to that many entries.
_SAMPLES, _ENTRIES = 8, 2**23
# It serves only if the objective's condition number on the equalities is below this.
_CONDITION = 1e6
# The weight of the variables beside the inequalities, if there are no bounds to enforce.
_UNBOUNDED_WEIGHT = 1e-2
# This share of its diagonal keeps the Gram matrix of dependent constraints regular.
_REGULARISATION = 1e-13


class Eigenbasis(Part):
    """The problem as one in u, for which z = (Ĝx̂, x̂) · weight is the plane z = Xb + Wu.

    On that plane Ax = b holds and the objective is ½uᵀΛu + ⟨Wᵀ(0, q / weight) + Rb, u⟩. W has
    orthonormal columns, to which those of X are orthogonal, and Λ is diagonal: they solve a
    generalised eigenproblem on the null space of A.

    Args:
        eps: the rounding error of the data, which decides the rank of A.
    """

    W: Tensor
    X: Tensor
    R: Tensor
    eigenvalues: Tensor
    weight: Tensor
    pseudoinverse: Tensor
    """That of Aᵀ."""
    P: Tensor
    G: Tensor

    def __init__(self, system: System, boxed: bool, eps: float) -> None:
        super().__init__()
        P, C = system.P.to_dense(system.columns), system.C.to_dense(system.columns)
        A, G, n = C[: system.equalities], C[system.equalities :], len(P)
        left, singular, right = torch.linalg.svd(A)
        rank = int((singular > 10 * eps * singular[:1]).sum())
        inverse, null = (right[:rank].T / singular[:rank]) @ left[:, :rank].T, right[rank:].T
        rows = positive_or(norm(G), 1.0).reciprocal().squeeze(-1)
        weight = pad(rows, (0, n), value=1.0 if boxed else _UNBOUNDED_WEIGHT)

        def lifted(x: Tensor) -> Tensor:
            return weight.unsqueeze(-1) * torch.cat([G @ x, x])

        if len(G) or not boxed:
            triangle = torch.linalg.qr(lifted(null), mode="r").R
            null = torch.linalg.solve_triangular(triangle, null, upper=True, left=False)
        curved = P @ null
        eigenvalues, rotation = torch.linalg.eigh(null.T @ curved)
        W, X = lifted(null @ rotation), lifted(inverse)
        overlap = W.T @ X
        for name, value in {
            "W": W,
            "X": X - W @ overlap,
            "R": rotation.T @ (curved.T @ inverse) - eigenvalues.unsqueeze(-1) * overlap,
            "eigenvalues": eigenvalues,
            "weight": weight,
            "pseudoinverse": inverse.T,
            "P": P,
            "G": G,
        }.items():
            self.register_buffer(name, value)
        self.sizes, values = [len(G), n], eigenvalues.tolist()
        self.condition = values[-1] / values[0] if values and values[0] > 1e-9 else torch.inf
        if nearly_dependent(system, eps):
            self.condition = torch.inf

    def plane(self, q: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The point Xb, and the objective's gradient in u there."""
        gradient = times(self.W[self.sizes[0] :].T, q) / self.weight[-1]
        return times(self.X, b), gradient + times(self.R, b)

    def recover(self, z: Tensor, multiplier: Tensor, q: Tensor) -> Iterate:
        """x̂ and ŷ, from z and the multiplier of its bounds."""
        x = z[..., self.sizes[0] :] / self.weight[-1]
        inequality, bound = (multiplier * self.weight).split(self.sizes, -1)
        rest = times(self.P, x) + q - bound - times(self.G.T, inequality)
        return Iterate(x, join([times(self.pseudoinverse, rest), inequality]))

    def factor_on(self, active: Active) -> Solve:
        """As `kkt.factor_on`, but it factors only the Gram matrix of the active inequalities."""
        p, fixed = self.X.shape[1], active.fixed
        held = join([active.rows[..., p:], fixed])
        used, index = held.double().topk(int(held.sum(-1).max()), sorted=False)
        inverse = self.W / self.eigenvalues
        rows = (self.W * self.eigenvalues.rsqrt())[index] * used.unsqueeze(-1)
        gram = rows @ rows.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(diagonal == 0).mul_(1 + _REGULARISATION)
        cholesky = torch.linalg.cholesky_ex(gram).L

        def solve(f: Tensor, g: Tensor) -> Iterate:
            q = -f.masked_fill(fixed, 0.0)
            origin, gradient = self.plane(q, g[..., :p])
            z = origin - times(inverse, gradient)
            shortfall = (pad(g[..., p:], (0, self.sizes[1])) * self.weight - z).gather(-1, index)
            found = torch.cholesky_solve((shortfall * used).unsqueeze(-1), cholesky).squeeze(-1)
            multiplier = torch.zeros_like(z).scatter_(-1, index, found)
            x, y = self.recover(z + times(inverse, times(self.W.T, multiplier)), multiplier, q)
            return Iterate(x.masked_fill(fixed, 0.0), y)

        return solve


@torch.no_grad()
def eigenbasis_of(system: System, boxed: bool, samples: int, eps: float) -> Eigenbasis | None:
    """The system's eigenbasis, which is computed once, or None if it would not pay."""
    rows, n = system.C.shape
    fits = system.explicit and not isinstance(system.P, Diagonal) and n * (n + rows) <= _ENTRIES
    if not fits or samples < _SAMPLES or batch_shape(system):
        return None
    basis = system.derived(("eigenbasis", boxed, eps), lambda: Eigenbasis(system, boxed, eps))
    return basis if basis.condition <= _CONDITION else None
