"""CVXPY models through cvxpylayers, forward and backward, with torchvi and with its own solvers.

The loss is ⟨w, x⟩ for a random w. CVXPY's work on the model is done once, and is not timed.
"""

import warnings
from functools import partial

import torch
from cvxpylayers.torch import CvxpyLayer

from benchmarks.cvxpy_models import MODELS
from benchmarks.harness import parser, report, timed
from benchmarks.qp_layer import milliseconds
from benchmarks.qp_programs import normal
from torchvi.cvxpy import Solver

BATCH = 128
# The default solver, made accurate enough to judge the others on a few samples.
EXACT, JUDGED = {"eps": 1e-11, "mode": "dense"}, 8


def forward_and_backward(layer, values, w, **solver_args):
    leaves = [t.detach().requires_grad_() for t in values]
    (x,) = layer(*leaves, solver_args=solver_args)
    return x.detach().cpu(), *(t.cpu() for t in torch.autograd.grad(x, leaves, w.to(x)))


def row(model, device):
    problem, parameters, variables, values = model(normal(0), BATCH)
    w = normal(1)(BATCH, *variables[0].shape)
    few = [t[:JUDGED] if t.ndim > p.ndim else t for t, p in zip(values, parameters, strict=True)]
    layers = [CvxpyLayer(problem, parameters, variables, s) for s in (Solver(), None, "MOREAU")]
    truth = forward_and_backward(layers[1], few, w[:JUDGED], **EXACT)
    times, cells = [], []
    for layer, place in zip(layers, (device, "cpu", "cpu"), strict=True):
        found = forward_and_backward(layer, [t.to(place) for t in few], w[:JUDGED])
        error = max((a - b).norm() / b.norm() for a, b in zip(found, truth, strict=True))
        work = partial(forward_and_backward, layer, [t.to(place) for t in values], w)
        times.append(timed(work, repeats=10, budget=1.0)[0])
        cells.append(f"{milliseconds(times[-1])} ({error:.0e})")
    return [*cells, f"{times[1] / times[0]:.3g}", f"{times[2] / times[0]:.3g}"]


def main():
    flags = parser(__doc__)
    flags.add_argument("--only", default="", help="run only the rows whose name holds this text")
    flags = flags.parse_args()
    warnings.filterwarnings("ignore", module="diffcp|moreau|cvxpy")
    rows = [
        [name, *row(model, flags.device)] for name, model in MODELS.items() if flags.only in name
    ]
    header = [
        "Model",
        "torchvi, ms (error)",
        "Default",
        "Moreau",
        "Default over torchvi",
        "Moreau over torchvi",
    ]
    report("cvxpy_layer", header, rows, flags.write)


if __name__ == "__main__":
    main()
