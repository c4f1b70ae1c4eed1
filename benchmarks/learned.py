"""The methods of UnrolledLasso, trained by one loop on the field's benchmark.

Training them all takes about ten minutes of one core, so only those named by --methods are trained.
The rows of the others stay as the manual has them.
"""

import math
from typing import NamedTuple

import torch
from torch import nn

from benchmarks.harness import parser, recorded, report
from torchvi.layers import UnrolledLasso

ROWS, COLUMNS, UPDATES, BATCH, TESTS = 250, 500, 900, 128, 1000


class Setting(NamedTuple):
    snr: float = 40
    condition: float | None = None
    density: float = 0.1
    size: float = 1.0


SETTINGS = {
    "noiseless": Setting(snr=math.inf),
    "40 dB": Setting(),
    "30 dB": Setting(snr=30),
    "20 dB": Setting(snr=20),
    "ill-conditioned": Setting(condition=100),
}
# These are met only in the test, by the layer that was trained at 40 dB.
SURPRISES = {"2× as dense": Setting(density=0.2), "10× as large": Setting(size=10)}
TRAINED_IN = {
    "adaptive": list(SETTINGS),
    "alista": list(SETTINGS),
    **{method: ["40 dB"] for method in ("projsm", "cq", "lista", "fista", "ista")},
}
# The baselines get a falling rate, and ALISTA a lower one: without that it loses over 10 dB.
BASELINES = ("alista", "lista", "fista", "ista")


def matrix(setting, device):
    """Gaussian with unit columns. With a condition number, its spectrum is first made geometric."""
    A = torch.randn(ROWS, COLUMNS, generator=torch.Generator().manual_seed(0))
    if setting.condition:
        U, _, V = torch.linalg.svd(A, full_matrices=False)
        A = U * torch.logspace(0, -math.log10(setting.condition), ROWS) @ V
    return nn.functional.normalize(A, dim=0).to(device)


def draw(A, setting, count, generator):
    """Bernoulli–Gaussian signals and their noisy measurements."""
    x, noise = (torch.randn(count, size, generator=generator) for size in (COLUMNS, ROWS))
    x = setting.size * x * (torch.rand(x.shape, generator=generator) < setting.density)
    y = x.to(A) @ A.T
    return x.to(A), y + y.std(-1, keepdim=True) * 10 ** (-setting.snr / 20) * noise.to(A)


def train(layer, batches, updates, rate, falls=True):
    """Adam on the logarithm of the squared error, at a rate that may fall along a cosine."""
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for x, y in batches:
        optimiser.zero_grad()
        (layer(y, guard=False) - x).square().sum().log().backward()
        if layer.method != "fista":  # SparseRecovery says why.
            nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        if falls:
            decay.step()
    return layer


def trained(method, name, device):
    """A layer trained in the setting `name`."""
    A, generator = matrix(SETTINGS[name], device), torch.Generator().manual_seed(1)
    batches = (draw(A, SETTINGS[name], BATCH, generator) for _ in range(UPDATES))
    rate = 0.008 if method == "alista" else 0.03
    return train(UnrolledLasso(A, method=method), batches, UPDATES, rate, method in BASELINES)


def test_set(A, setting):
    return draw(A, setting, TESTS, torch.Generator().manual_seed(2))


def nmse(estimate, x):
    return f"{10 * ((estimate - x).square().sum() / x.square().sum()).log10():.1f}"


@torch.no_grad()
def score(layer, A, setting):
    x, y = test_set(A, setting)
    return nmse(layer(y), x)


def oracle(A, setting):
    """The NMSE of least squares on the true support."""
    x, y = test_set(A, setting)
    estimate = torch.zeros_like(x)
    for row, support, measured in zip(estimate, x != 0, y, strict=True):
        fit = torch.linalg.lstsq(A[:, support].double(), measured[:, None].double())
        row[support] = fit.solution[:, 0].float()
    return nmse(estimate, x)


def table_row(label, layers, matrices):
    """One method's scores, from its layer for each setting that has one."""
    usual, A = layers["40 dB"], matrices["40 dB"]
    scores = [
        score(layers[name], matrices[name], setting) if name in layers else ""
        for name, setting in SETTINGS.items()
    ]
    surprises = [score(usual, A, setting) for setting in SURPRISES.values()]
    return [label, *scores, *surprises]


def main():
    flags = parser(__doc__)
    flags.add_argument("--methods", nargs="*", choices=TRAINED_IN, default=[], help="to train")
    args = flags.parse_args()
    matrices = {name: matrix(setting, args.device) for name, setting in SETTINGS.items()}
    header = ["method", *SETTINGS, *SURPRISES]
    kept, rows = {row[0]: row[: len(header)] for row in recorded("learned")}, []
    for method, names in TRAINED_IN.items():
        if method in args.methods:
            layers = {name: trained(method, name, args.device) for name in names}
            kept[f"`{method}`"] = table_row(f"`{method}`", layers, matrices)
        rows.append(kept[f"`{method}`"])
    for method in ("adaptive", "fista"):
        layers = {name: UnrolledLasso(A, method=method) for name, A in matrices.items()}
        rows.append(table_row(f"`{method}`, untrained", layers, matrices))
    limits = [oracle(matrix(s, args.device), s) for s in (SETTINGS | SURPRISES).values()]
    rows.append(["oracle", *limits])
    report("learned", header, rows, args.write)


if __name__ == "__main__":
    main()
