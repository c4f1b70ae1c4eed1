"""Total variation beside scikit-image and a loop written by hand, and its gradients."""

import functools
import itertools

import numpy as np
import torch
from skimage import color, data, restoration, transform

import torchvi as tv
from benchmarks.harness import parser, report, timed

NOISE, PENALTIES = 0.1, (0.05, 0.15)
# The relative distances from the minimiser at which the peers are stopped.
DENOISED, RECONSTRUCTED = 1e-3, 1e-2


def picture(name, side):
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image
    return torch.from_numpy(transform.resize(grey, (side, side))).float()


def noisy(clean, level):
    return clean + level * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))


def distance(x, exact):
    return ((torch.as_tensor(x).cpu() - exact).norm() / exact.norm()).item()


def fewest_steps(error, goal):
    """The least count of steps, to within 5%, at which `error(steps)` is at most `goal`."""
    low, high = 0, 32
    while error(high) > goal:
        low, high = high, 2 * high
    while high - low > 0.05 * high:
        middle = (low + high) // 2
        low, high = (middle, high) if error(middle) > goal else (low, middle)
    return high


def denoising(name, penalty, device):
    y = noisy(picture(name, 256), NOISE)
    exact = tv.total_variation(None, y.double(), penalty=penalty, rtol=2e-6).x

    def peer(steps):
        return restoration.denoise_tv_chambolle(y.numpy(), penalty, eps=0, max_num_iter=steps)

    steps = fewest_steps(lambda steps: distance(peer(steps), exact), DENOISED)
    theirs, _ = timed(lambda: peer(steps), budget=1)
    solve = functools.partial(tv.total_variation, None, y.to(device), penalty=penalty)
    (ours, found), (tensors, _) = timed(solve, 10), timed(lambda: solve(compiled=False), budget=0.5)
    assert distance(found.x, exact) <= DENOISED
    times = [f"{1e3 * seconds:.0f} ms" for seconds in (ours, tensors, theirs)]
    return [
        f"`{name}`",
        penalty,
        f"{distance(found.x, exact):.0e}",
        *times,
        f"{theirs / ours:.1f}×",
    ]


def gradients(penalty, device):
    """The slopes of the squared error in the penalty, and along a smooth change of the weights."""
    clean = picture("camera", 256)
    y, ramp = noisy(clean, NOISE), torch.linspace(0, 1, 256)
    moves = torch.stack([torch.ones(256, 256), (9 * ramp).sin()[:, None] * ramp]).double()
    ends = 1 + 1e-3 * torch.stack([moves, -moves])
    exact = tv.total_variation(None, y.double(), penalty=penalty, weights=ends, rtol=1e-6).x
    ahead, behind = (exact - clean).square().sum((-2, -1))
    wanted = (ahead - behind) / 2e-3
    y, clean, weights = y.to(device), clean.to(device), torch.ones(256, 256, device=device)
    solve = functools.partial(tv.total_variation, None, y, penalty=penalty, weights=weights)
    weights.requires_grad_()
    for rtol in (None, 1e-3):
        forward, found = timed(functools.partial(solve, rtol=rtol), 10)
        loss = (found.x - clean).square().sum()
        pull = functools.partial(torch.autograd.grad, loss, weights, retain_graph=True)
        backward, (grad,) = timed(pull, 10)
        errors = ((grad.cpu() * moves).sum((-2, -1)) / wanted - 1).abs()
        yield [
            penalty,
            rtol or "default",
            *(f"{e:.1%}" for e in errors),
            f"{backward / forward:.1f}×",
        ]


def chambolle_pock(R, y, penalty):
    """Yield the iterates of the plain method, with the differences scaled to the norm of R."""
    step = 1 / (2**0.5 * R.norm().item())
    dual_step = step * R.norm().item() ** 2 / 8
    x, q = y.new_zeros(R.grid), torch.zeros_like(y)
    reflected, p, slopes = x, y.new_zeros(2, *R.grid), y.new_zeros(2, *R.grid)
    while True:
        q = q.lerp(R.matvec(reflected.flatten()) - y, step / (1 + step))
        torch.sub(reflected[1:], reflected[:-1], out=slopes[0, :-1])
        torch.sub(reflected[:, 1:], reflected[:, :-1], out=slopes[1, :, :-1])
        p.add_(slopes, alpha=dual_step).div_((torch.hypot(*p) / penalty).clamp_(min=1))
        force = R.rmatvec(q).view(R.grid) - p[0] - p[1]
        force[1:] += p[0, :-1]
        force[:, 1:] += p[1, :, :-1]
        new = x.add(force, alpha=-step).clamp_(min=0)
        reflected, x = x.lerp(new, 2), new
        yield x


def tomography(penalty, device):
    """30 views of 128 × 128 pixels, measured on a grid twice as fine and with 1% of noise."""
    angles = torch.arange(30) * torch.pi / 30
    R = tv.operators.Radon((128, 128), angles)
    fine = tv.operators.Radon((256, 256), angles, 2 * R.detectors)
    y = fine(picture("shepp_logan_phantom", 256).flatten()).view(-1, 2).mean(-1) / 2
    y = noisy(y, 0.01 * y.mean())
    exact = tv.total_variation(R, y, penalty=penalty, lb=0.0, rtol=2e-5).x
    R, y = R.to(device), y.to(device)
    iterates = enumerate(chambolle_pock(R, y, penalty), 1)
    steps = next(k for k, x in iterates if distance(x, exact) <= RECONSTRUCTED)
    theirs, _ = timed(
        lambda: next(itertools.islice(chambolle_pock(R, y, penalty), steps - 1, None))
    )
    ours, found = timed(lambda: tv.total_variation(R, y, penalty=penalty, lb=0.0))
    assert found.converged
    times = f"{ours:.2f} s, {found.steps} steps", f"{theirs:.2f} s, {steps} steps"
    return [penalty, f"{distance(found.x, exact):.0e}", *times, f"{theirs / ours:.1f}×"]


def main():
    flags = parser(__doc__).parse_args()
    for dtype in (np.float32, np.float64):  # The first calls load the kernel.
        tv.total_variation(None, np.eye(8, dtype=dtype), penalty=0.1)
    rows = [denoising(name, t, flags.device) for name in ("camera", "astronaut") for t in PENALTIES]
    header = [
        "Photograph",
        "Penalty",
        "Error",
        "torchvi",
        "`compiled=False`",
        "scikit-image",
        "Speed-up",
    ]
    report("denoising", header, rows, flags.write)
    rows = [row for penalty in PENALTIES for row in gradients(penalty, flags.device)]
    header = ["Penalty", "`rtol`", "Error in the penalty", "In the weights", "Backward / forward"]
    report("denoising_gradients", header, rows, flags.write)
    rows = [tomography(penalty, flags.device) for penalty in (0.05, 0.5, 5.0)]
    header = ["Penalty", "Error", "torchvi", "By hand, stopped at 1%", "Speed-up"]
    report("tomography", header, rows, flags.write)


if __name__ == "__main__":
    main()
