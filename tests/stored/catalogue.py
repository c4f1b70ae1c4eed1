"""One of each thing that a user can store, and a call that shows what it does.

To store them for a release, run this file with that release installed:
`python tests/stored/catalogue.py tests/stored/<release>`. It leaves out what is stored already.
"""

import os
import sys
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torchvi as tv
from torchvi import layers, operators, penalties, problems, sets, solvers, traffic, training
from torchvi.__main__ import main


def draw(*shape):
    return torch.randn(shape)


def positive(*shape):
    return 1 + torch.rand(shape)


def fixed(*shape):
    """An input that depends on no generator."""
    return 1.5 * torch.arange(1.0, torch.Size(shape).numel() + 1).square().sin().view(shape)


def outside_ball(x):
    return x.square().sum(-1) - 1


def trained(module):
    """The module, with its parameters moved off their first values."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(0.02 * torch.randn_like(parameter))
    return module


def affine(n=6):
    return operators.Affine(2 * torch.eye(n) + 0.2 * draw(n, n), draw(n))


def near(n=6):
    return sets.Ball(1.0, 0.1 * draw(n))


def sparse(m, n):
    return (draw(m, n) * (fixed(m, n) > -0.5)).to_sparse_csr()


def blocks():
    return [problems.Block(draw(2, 3), affine(3), near(3)) for _ in range(2)]


SETS = {
    "Affine": lambda: sets.Affine(draw(2, 6), draw(2)),
    "Ball": lambda: sets.Ball(nn.Parameter(positive()), draw(6)),
    "Box": lambda: sets.Box(-positive(6) / 2, 0.5),
    "BoxHyperplane": lambda: sets.BoxHyperplane(-1.0, positive(6), draw(6), 0.2),
    "CappedSimplex": lambda: sets.CappedSimplex(positive(2)),
    "Flattened": lambda: sets.Flattened(sets.NuclearBall(positive()), (2, 3)),
    "GroupBall": lambda: sets.GroupBall([1, 3, 2], positive()),
    "HalfSpace": lambda: sets.HalfSpace(draw(6), -1.0),
    "Hyperplane": lambda: sets.Hyperplane(draw(6), 0.3),
    "Intersection": lambda: sets.Intersection([near(), sets.HalfSpace(draw(6), 0.0)]),
    "Intersection-linear": lambda: sets.Intersection(
        [sets.Box(-1.0, 0.5), sets.Hyperplane(draw(6), 0.0)]
    ),
    "KSparse": lambda: sets.KSparse(2),
    "L1Ball": lambda: sets.L1Ball(positive(2)),
    "LevelSet": lambda: sets.LevelSet(outside_ball),
    "NonNegative": sets.NonNegative,
    "NuclearBall": lambda: sets.NuclearBall(positive()),
    "Point": lambda: sets.Point(draw(6)),
    "Polyhedron": lambda: sets.Polyhedron(draw(8, 6), positive(8) / 4),
    "PositiveSemidefiniteCone": lambda: sets.Flattened(sets.PositiveSemidefiniteCone(), (2, 2)),
    "Product": lambda: sets.Product([near(2), sets.Simplex(positive())], [2, 4]),
    "Product-alike": lambda: sets.Product([near(2) for _ in range(3)]),
    "Reals": sets.Reals,
    "SecondOrderCone": sets.SecondOrderCone,
    "Simplex": lambda: sets.Simplex(positive(2)),
    "Simplices": lambda: sets.Simplices([1, 3, 2], positive(3)),
    "Stack": lambda: sets.Stack(sets.Ball(1.0, 0.1 * draw(2, 6))),
    "TransportPolytope": lambda: sets.Flattened(
        sets.TransportPolytope(draw(2).softmax(-1), draw(3).softmax(-1)), (2, 3)
    ),
}
PENALTIES = {
    "L1": lambda: penalties.L1(positive()),
    "ElasticNet": lambda: penalties.ElasticNet(positive(), 0.5),
    "Flattened": lambda: penalties.Flattened(penalties.NuclearNorm(positive()), (2, 3)),
    "GroupL1": lambda: penalties.GroupL1([1, 3, 2], positive(3)),
    "WeightedL1": lambda: penalties.WeightedL1(positive(6)),
}
OPERATORS = {
    "Affine": affine,
    "Convolution": lambda: operators.Convolution(draw(3), 6),
    "Convolution-periodic": lambda: operators.Convolution(draw(2, 2), (2, 3), "periodic"),
    "DCT": lambda: operators.DCT((2, 3)),
    "Dense": lambda: operators.Dense(nn.Parameter(draw(4, 6))),
    "Diagonal": lambda: operators.Diagonal(draw(6)),
    "FiniteDifference": lambda: operators.FiniteDifference((2, 3)),
    "Fourier": lambda: operators.Fourier(fixed(2, 3) > 0),
    "Gradient": lambda: operators.Gradient(outside_ball),
    "Identity": lambda: operators.Identity(6, 2.0),
    "Mask": lambda: operators.Mask(fixed(6) > 0),
    "MatrixFree": lambda: operators.MatrixFree(nn.Linear(6, 4, bias=False), (4, 6)),
    "MonotoneNetwork": lambda: operators.MonotoneNetwork(6, hidden=4),
    "Sparse": lambda: operators.Sparse(sparse(4, 6)),
    "algebra": lambda: 2 * operators.Dense(draw(6, 6)).T @ operators.DCT(6) - operators.Identity(6),
    "Wavelet": lambda: operators.Wavelet(6, "haar"),
    "MRI": lambda: operators.MRI(fixed(2, 3) > -1, torch.randn(2, 2, 3, dtype=torch.cfloat)),
    "stacks": lambda: operators.vstack([operators.hstack([draw(2, 2), draw(2, 4)]), draw(1, 6)]),
}
PROBLEMS = {
    "VI": lambda: problems.VI(affine(), sets.NonNegative(), penalties.L1(0.1)),
    "StructuredVI": lambda: problems.StructuredVI(blocks(), 0.1 * draw(2)),
    "StackedBlocks": lambda: problems.StructuredVI(
        [problems.StackedBlocks(draw(2, 2, 3), affine(3), near(3))]
    ),
    "CommonVIPoint": lambda: problems.CommonVIPoint([affine(), affine()], [near(), near()]),
    "ConstrainedVI": lambda: problems.ConstrainedVI(affine(), near(), near()),
    "ConvexFeasibility": lambda: problems.ConvexFeasibility([near(), near()]),
    "GeneralizedSplitEquality": lambda: problems.GeneralizedSplitEquality(
        [draw(2, 3), draw(2, 3)], [near(3), near(3)]
    ),
    "Lasso": lambda: problems.Lasso(draw(4, 6), draw(4), penalty=0.1, weights=positive(6), l2=0.2),
    "Lasso-groups": lambda: problems.Lasso(sparse(4, 6), draw(4), radius=1.0, groups=[1, 3, 2]),
    "Lasso-noise": lambda: problems.Lasso(
        draw(4, 6), draw(4), noise=0.1, positive=True, row_weights=positive(4)
    ),
    "QP": lambda: problems.QP(positive(6).diag(), draw(6), draw(3, 6), 1.0, draw(1, 6), 0.0, -1.0),
    "QP-soft": lambda: problems.QP(1.0, draw(6), sparse(3, 6), draw(3), soft=0.5),
    "MinimumNorm": lambda: problems.MinimumNorm(
        problems.SplitFeasibility(draw(2, 6), near(), near(2))
    ),
    "MultipleSetSplitFeasibility": lambda: problems.MultipleSetSplitFeasibility(
        draw(2, 6), [near(), near()], [near(2)]
    ),
    "ResourceAllocation": lambda: problems.ResourceAllocation([outside_ball], [near()]),
    "SplitEquality": lambda: problems.SplitEquality(draw(2, 3), draw(2, 3), near(3), near(3)),
    "SplitFeasibility": lambda: problems.SplitFeasibility(draw(2, 6), near(), near(2)),
    "SplitMinimization": lambda: problems.SplitMinimization(
        draw(2, 6), outside_ball, near(), outside_ball, near(2)
    ),
    "SplitVI": lambda: problems.SplitVI(draw(2, 6), affine(), near(), affine(2), near(2)),
    "SplitZeros": lambda: problems.SplitZeros(draw(2, 6), affine(), affine(2)),
}
QP_LAYERS = {
    "whole": lambda: layers.QPLayer(
        positive(6).diag(), nn.Parameter(draw(3, 6)), positive(3), draw(1, 6), 0.0, lb=-1.0
    ),
    "linear": lambda: layers.QPLayer(None, lb=-positive(6), ub=1.0, rtol=1e-6),
    "soft": lambda: layers.QPLayer(1.0, draw(3, 6), -positive(3), soft=nn.Parameter(positive())),
    "sparse": lambda: layers.QPLayer(positive(6).diag().to_sparse(), sparse(3, 6), positive(3)),
}
SOLVERS = [
    "ADMM", "CQ", "PSALM", "DescentADM", "DirectSplitVI", "Extragradient",
    "ForwardBackwardForward", "ForwardReflectedBackward", "GoldenRatio", "InexactPSALM",
    "OuterApproximation", "ParallelSplitVI", "Popov", "ProjSM", "ProjectedGradient", "RelaxedCQ",
    "RelaxedProjection", "RelaxedSplitEquality", "SubgradientExtragradient", "Newton",
]  # fmt: skip
METHODS = ["adaptive", "projsm", "cq", "ista", "fista", "lista", "alista"]
TASKS = {
    "recovery": "--data.rows 6 --data.columns 10 --model.steps 3",
    "penalty": "--data.rows 6 --data.columns 10",
    "solver": "--model.steps 3 --model.learn beta",
    "imaging": "--model.steps 2 --data.size 32 --trainer.limit_val_batches 0",
}


def unrolled(name):
    solver = getattr(solvers, name)()
    return trained(tv.Unrolled(solver, 3, learn=list(solver.ranges)[:1]))


def run_unrolled(layer):
    """The layer's answer to the first of some fixed problems that its solver takes."""
    f, A = operators.Affine(2 * torch.eye(3) + 0.2 * fixed(3, 3), fixed(3)), fixed(2, 3)
    ball, target = sets.Ball(1.0), sets.Ball(0.5, fixed(2))
    candidates = [
        problems.VI(f, ball),
        problems.SplitFeasibility(A, ball, target),
        problems.SplitEquality(A, A.flip(0), ball, sets.Ball(0.5, fixed(3))),
        problems.SplitVI(A, f, ball, operators.Affine(torch.eye(2)), target),
        problems.StructuredVI([problems.Block(A, f, ball), problems.Block(A.flip(0), f, ball)]),
        problems.VI(f, sets.LevelSet(outside_ball)),
    ]
    return layer(next(problem for problem in candidates if layer.solver.form_of(problem))).x


def recovery_layer(method, **options):
    return trained(layers.UnrolledLasso(draw(40, 60), 4, method, **options))


def recover(layer):
    return layer(layer.A((fixed(2, 60).abs() < 0.2) * fixed(60)))


def scan(kind):
    """The measurements of a fixed image, and their operator."""
    image = (fixed(24, 24).cumsum(0).cumsum(1) > 0).flatten().float()
    if kind == "blur":
        A = operators.Convolution(fixed(3, 3).abs() / 9, (24, 24))
    elif kind == "matrix":
        A = operators.Mask(fixed(24 * 24) > -1) @ operators.DCT((24, 24))
    else:
        lines = (torch.arange(24) % 3 == 0) | ((torch.arange(24) - 12).abs() < 3)
        ramp = torch.linspace(0, 1, 24).expand(24, 24)
        coils = torch.polar(torch.stack([ramp, 1 - ramp, ramp.T]) + 0.1, ramp.expand(3, 24, 24))
        A = operators.MRI(lines.expand(24, 24) if kind == "lines" else fixed(24, 24) > 0, coils)
    y = A(image)
    return y + 0.01 * fixed(*y.shape) * (y != 0), A


def imaging_layer(method, prior=None):
    return trained(layers.UnrolledImaging(3, method, prior and prior(1, 1, 3, padding=1)))


def recover_images(layer, kinds=("lines", "points", "blur", "matrix")):
    return [layer(*scan(kind), grid=(24, 24)) for kind in kinds]


def solve_fixed(solver):
    f = operators.Affine(2 * torch.eye(3) + 0.2 * fixed(3, 3), fixed(3))
    return solver(problems.VI(f, sets.Ball(0.5))).x


def two_routes():
    return traffic.Network([0, 0], [1, 1], [[0, 3.0], [0, 0]], free_flow_time=positive(2))


def _entries(prefix, makers, use):
    return {f"{prefix}.{name}": (make, use) for name, make in makers.items()}


CATALOGUE = {
    **_entries("sets", SETS, lambda part: part(fixed(2, getattr(part, "size", None) or 6))),
    **_entries("penalties", PENALTIES, lambda part: part.prox(fixed(2, 6), 0.3)),
    **_entries("operators", OPERATORS, lambda part: part(fixed(2, 6))),
    **_entries("problems", PROBLEMS, lambda problem: problem.residual(fixed(2, problem.size))),
    **_entries("QPLayer", QP_LAYERS, lambda layer: layer(fixed(2, 6))),
    **_entries("Unrolled", {name: partial(unrolled, name) for name in SOLVERS}, run_unrolled),
    **_entries("UnrolledLasso", {m: partial(recovery_layer, m) for m in METHODS}, recover),
    "UnrolledLasso.matrix": (partial(recovery_layer, "cq", learn_matrix=True), recover),
    **_entries(
        "UnrolledImaging", {m: partial(imaging_layer, m) for m in ("cq", "projsm")}, recover_images
    ),
    "UnrolledImaging.prior": (
        partial(imaging_layer, "cq", nn.Conv2d),
        partial(recover_images, kinds=["blur"]),
    ),
    "solvers.Newton": (lambda: solvers.Newton(positive() / 2, rtol=1e-6), solve_fixed),
    "solvers.Extragradient": (lambda: solvers.Extragradient(0.2, max_steps=500), solve_fixed),
    "solved.Lasso": (PROBLEMS["Lasso"], lambda problem: tv.solve(problem).x),
    "solved.QP": (PROBLEMS["QP"], lambda problem: tv.solve(problem).x),
    "solved.QP-soft": (PROBLEMS["QP-soft"], lambda problem: tv.solve(problem).x),
    "traffic.Network": (two_routes, lambda network: traffic.equilibrium(network).link_flow),
}
"""Each name's function that makes the module, and one that gives its output."""


def task_output(task, checkpoint):
    """What the model in a checkpoint makes of fixed data."""
    if task == "solver":
        model = training.LearnedSolver.load_from_checkpoint(checkpoint, weights_only=True)
        return run_unrolled(model.layer)
    if task == "imaging":
        model = training.ImageRecovery.load_from_checkpoint(checkpoint, weights_only=True)
        return model(*scan("lines"))
    kind = training.SparseRecovery if task == "recovery" else training.LassoPenalty
    return kind.load_from_checkpoint(checkpoint, weights_only=True)(fixed(2, 6))


def _store(folder):
    known = {name for path in folder.parent.glob("*/outputs.pt") for name in torch.load(path)}
    folder.mkdir()
    torch.manual_seed(1)
    modules = {name: make() for name, (make, _) in CATALOGUE.items() if name not in known}
    with torch.no_grad():
        outputs = {name: CATALOGUE[name][1](module) for name, module in modules.items()}
    for task in TASKS.keys() - known:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            short = "--trainer.max_steps 3 --data.batch_size 4 --trainer.accelerator cpu"
            main(f"fit --task {task} {TASKS[task]} {short}".split())
            checkpoint = torch.load(next(Path().rglob("last.ckpt")))
        for state in checkpoint["callbacks"].values():  # Its paths become relative.
            paths = {key: value for key, value in state.items() if isinstance(value, str)}
            state.update({key: path.removeprefix(scratch + os.sep) for key, path in paths.items()})
        torch.save(checkpoint, folder / f"{task}.ckpt")
        outputs[task] = task_output(task, folder / f"{task}.ckpt").detach()
    states = {name: m.state_dict() for name, m in modules.items() if isinstance(m, nn.Module)}
    solutions = {
        "lasso": tv.lasso(fixed(4, 6), fixed(4), penalty=0.1),
        "qp": tv.qp(torch.eye(6), fixed(6), lb=0.0),
    }
    for name, thing in [("modules", modules), ("states", states), ("outputs", outputs)]:
        torch.save(thing, folder / f"{name}.pt")
    torch.save(solutions, folder / "solutions.pt")


if __name__ == "__main__":
    # Under its own name, which the pickled functions then carry.
    sys.path.append(os.fspath(Path(__file__).parents[2]))
    from tests.stored import catalogue

    catalogue._store(Path(sys.argv[1]).resolve())
