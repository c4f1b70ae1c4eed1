"""A monotone equilibrium layer, forward and backward, beside Peaceman–Rachford splitting by hand.

z ≥ 0 is complementary to Mz − b, with M = 0.1·I + NNᵀ + S − Sᵀ, in float32. The baseline inverts
I + αM once for both passes, and tests its residual every five steps, to `tv.solve`'s tolerance. It
checks no input, estimates no error, and is given the best α of a grid.
"""

import torch

import torchvi as tv
from benchmarks import harness
from torchvi import operators, problems, sets

SAMPLES, TOLERANCE, MAX_STEPS, STEPS = 128, 1e-5, 2000, (0.5, 1.0, 2.0)


def split(M, reflection, b, alpha, project):
    """z = project(z − α(Mz − b)), where `reflection` is 2(I + αM)⁻¹ − I."""
    u, bound = alpha * b, TOLERANCE * b.norm(dim=-1)
    offset = torch.addmm(u, u, reflection.T)
    for step in range(1, MAX_STEPS):
        z = project(u)
        if step % 5 == 0 and ((z @ M.T - b + (u - z) / alpha).norm(dim=-1) <= bound).all():
            break
        u = torch.addmm(offset, torch.lerp(u, z, 2.0), reflection.T)
    return z


class ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx, M, b, alpha):
        identity = torch.eye(len(M), device=M.device)
        reflection = 2 * torch.linalg.inv(identity + alpha * M) - identity
        z = split(M, reflection, b, alpha, torch.relu)
        ctx.alpha = alpha
        ctx.save_for_backward(M, reflection, z)
        return z

    @staticmethod
    def backward(ctx, grad):
        M, reflection, z = ctx.saved_tensors
        v = split(M.T, reflection.T, grad, ctx.alpha, z.sign().mul)
        return -v.T @ z, v, None


def ours(M, b):
    return tv.solve(problems.VI(operators.Affine(M, -b), sets.NonNegative()), on_failure="raise").x


def row(n, device):
    N, S = torch.randn(2, n, n) / n**0.5
    M = (0.1 * torch.eye(n) + N @ N.T + S - S.T).to(device).requires_grad_()
    b, target = torch.randn(2, SAMPLES, n).to(device)
    b.requires_grad_()

    def timed(layer):
        def both_passes():
            z = layer(M, b)
            return z, *torch.autograd.grad((z - target).square().sum(), (M, b))

        return harness.timed(both_passes, 100, 3.0)

    time, found = timed(ours)
    runs = [timed(lambda M, b, alpha=alpha: ByHand.apply(M, b, alpha)) for alpha in STEPS]
    plain, expected = min(runs, key=lambda run: run[0])
    for a, e in zip(found, expected, strict=True):
        assert (a - e).norm() <= 0.01 * e.norm()
    return [n, f"{1e3 * time:.1f}", f"{1e3 * plain:.1f}", f"{plain / time:.2f} ×"]


def main():
    flags = harness.parser(__doc__).parse_args()
    torch.manual_seed(0)
    rows = [row(n, flags.device) for n in (100, 400)]
    header = ["Unknowns", "`tv.solve`, ms", "By hand, ms", "Our speed"]
    harness.report("equilibrium", header, rows, flags.write)


if __name__ == "__main__":
    main()
