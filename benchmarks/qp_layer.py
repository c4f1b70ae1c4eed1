"""Batches of QPs, forward and backward, beside Moreau, proxsuite and qpth.

The loss is ⟨w, x⟩ for a random w. A peer counts only if it is accurate enough.
"""

import warnings
from functools import partial

import torch

from benchmarks import qp_peers, qp_programs
from benchmarks.harness import parser, report, timed
from torchvi import qp

X_ERROR, GRADIENT_ERROR = 1e-4, 1e-3
# A peer that takes this many seconds on an eighth of the batch is not given the whole.
LONG = 0.25

WORK = {
    "4,096 × (2, 4), own P and G": partial(qp_programs.own, 4096, 2, 4),
    "4,096 × (6, 20), own": partial(qp_programs.own, 4096, 6, 20),
    "128 × (30, 60), own": partial(qp_programs.own, 128, 30, 60),
    "128 × (100, 100), own": partial(qp_programs.own, 128, 100, 100),
    "64 × (2, 4), own": partial(qp_programs.own, 64, 2, 4),
    "1 × (10, 10)": partial(qp_programs.own, 1, 10, 10),
    "128 Sudoku boards": qp_programs.sudoku,
    "128 Sudoku boards, float32": lambda: qp_programs.sudoku().to(torch.float32),
    "32 SVM duals, n = 25": partial(qp_programs.svm, 1),
    "32 SVM duals, n = 125": partial(qp_programs.svm, 5),
    "64 control problems": qp_programs.control,
    "128 × 100, shared P and A": partial(qp_programs.shared, 128, 100),
    "128 × 500, shared P and A": partial(qp_programs.shared, 128, 500),
}
PEERS = {
    "Moreau, active set": partial(qp_peers.with_moreau, method="active_set"),
    "Moreau, interior point": partial(qp_peers.with_moreau, method="ipm"),
    "proxsuite": qp_peers.with_proxsuite,
    "qpth": qp_peers.with_qpth,
}


def with_torchvi(data, device):
    moved = {name: t.to(device) if torch.is_tensor(t) else t for name, t in data.items()}
    return qp(**moved).x.cpu()


def exact(data):
    """x by linear algebra on the constraints that are tight, proved right by the signs."""
    P, q, G, h, A, b = qp_peers.standard(data)
    with torch.no_grad():
        tight = qp_programs.times(G, qp(**data).x) > h - 1e-9
    dims = (2, 1, 2, 1, 2, 1)
    each = (
        t if t.ndim > k else [t] * len(q) for t, k in zip((P, q, G, h, A, b), dims, strict=True)
    )
    return torch.stack([on_active_set(*sample) for sample in zip(*each, tight, strict=True)])


def on_active_set(P, q, G, h, A, b, tight):
    C, side = torch.cat([A, G[tight]]), torch.cat([-q, b, h[tight]])
    K = torch.cat([torch.cat([P, C.T], 1), torch.nn.functional.pad(C, (0, len(C)))])
    x, _, multiplier = torch.linalg.solve(K, side).split([len(q), len(A), len(C) - len(A)])
    assert (multiplier > 0).all()
    assert (G @ x < h)[~tight].all()
    return x


def forward_and_backward(layer, batch, w):
    leaves = {name: batch.data[name].detach().requires_grad_() for name in batch.learned}
    x = layer(batch.data | leaves)
    return x.detach(), torch.autograd.grad(x, list(leaves.values()), w[: len(x)].to(x))


def errors(batch, found, truth):
    """The largest error in x, and the largest relative one of the arguments' gradients.

    Only a matrix's nonzero entries count, and only the symmetric part of the gradient in P.
    """
    relative = []
    for name, *pair in zip(batch.learned, found[1], truth[1], strict=True):
        pattern = batch.data[name] != 0 if name in "PGA" else True
        ours, true = ((t + t.mT if name == "P" else t) * pattern for t in pair)
        relative.append((ours - true).norm() / true.norm())
    return float((found[0] - truth[0]).abs().max()), float(max(relative))


def measure(layer, batch, w, truth):
    """The time, whether the answer is accurate enough, and its errors."""
    seconds, found = timed(partial(forward_and_backward, layer, batch, w), repeats=50, budget=0.4)
    in_x, in_gradient = errors(batch, found, truth)
    return seconds, in_x <= X_ERROR and in_gradient <= GRADIENT_ERROR, (in_x, in_gradient)


def row(batch, device, whole):
    w = qp_programs.normal(1)(*batch.data["q"].shape)
    truth = forward_and_backward(exact, batch.to(torch.float64), w)
    ours, _, (in_x, in_gradient) = measure(partial(with_torchvi, device=device), batch, w, truth)
    eighth = None if whole or len(w) < 32 else batch.first(len(w) // 8)
    if eighth:
        partial_truth = forward_and_backward(exact, eighth.to(torch.float64), w)
    cells, counted, every = [], [], []
    for peer in PEERS.values():
        seconds, mark = 0.0, ""
        if eighth:
            seconds, accurate, _ = measure(peer(eighth.data), eighth, w, partial_truth)
        if seconds > LONG:
            seconds, mark = 8 * seconds, "≈ "
        else:
            seconds, accurate, _ = measure(peer(batch.data), batch, w, truth)
        cells.append(mark + milliseconds(seconds) + ("" if accurate else " (missed)"))
        every.append(seconds)
        counted += [seconds] * accurate
    ratio = min(counted or every) / ours
    return [milliseconds(ours), *cells, f"{ratio:.3g}", f"{in_x:.0e}, {in_gradient:.0e}"]


def milliseconds(seconds):
    return f"{1e3 * seconds:.3g}" if seconds < 0.1 else f"{1e3 * seconds:,.0f}"


def main():
    flags = parser(__doc__)
    flags.add_argument("--only", default="", help="run only the rows whose name holds this text")
    flags.add_argument("--whole", action="store_true", help="give slow peers the whole batch too")
    flags = flags.parse_args()
    warnings.filterwarnings("ignore", module="qpth|moreau|proxsuite|benchmarks.qp_peers")
    small = qp_programs.own(2, 3, 4)
    layers = [partial(with_torchvi, device=flags.device), *(p(small.data) for p in PEERS.values())]
    for layer in layers:  # Imports and compilation are not set-up.
        forward_and_backward(layer, small, torch.ones(2, 3))
    rows = [
        [name, *row(draw(), flags.device, flags.whole)]
        for name, draw in WORK.items()
        if flags.only in name
    ]
    header = ["Work", "torchvi, ms", *PEERS, "Fastest peer over torchvi", "torchvi's errors"]
    report("qp_layer", header, rows, flags.write)


if __name__ == "__main__":
    main()
