"""The step of each variable at which a structured VI's Jacobian has entries of like size."""

from torch import Tensor

from torchvi._core.tensors import on_host
from torchvi._core.vectors import divide, join, norm, positive_or, probe_vector
from torchvi.solvers.newton.system import Linearisation


def natural_steps(model: Linearisation) -> Tensor:
    """t, `(*batch, size + multipliers)`: one number for each block, and one for each row.

    For a plain VI it is `(*batch, 1)`.

    A block gets 1 / (Lᵢ + β‖Aᵢ‖²), where Lᵢ is the slope of its f and β makes the two terms
    comparable. A row gets the reciprocal of its diagonal entry in A diag(t) Aᵀ.
    """
    problem, x, slopes = model.problem, model.x, model.slopes()
    if len(slopes) == 1 and not problem.multipliers and on_host(x) and (slopes[0] > 0).all():
        return slopes[0].reciprocal().expand(*x.shape[:-1], 1)
    gradient, violation = model.value.split([problem.size, problem.multipliers], -1)
    rows, squared_norms, curvatures = [], [], []
    for (block, part), value, slope in zip(
        problem.each(x), problem.parts(gradient), slopes, strict=True
    ):
        squares = block.A._lengths("rows", x) ** 2 if problem.multipliers else violation
        squared_norm = squares.sum(-1, keepdim=True) / max(min(block.A.shape), 1)
        length = norm(part).maximum(norm(violation) / positive_or(squared_norm, 1.0).sqrt())
        f_norm = block.free_norm(part, value, value)
        if block.penalty is not None:
            f_norm = f_norm + block.penalty._slope(probe_vector(block.size, x))
        if problem.multipliers:  # In a linear program, the costs set the size of λ.
            slope = slope.maximum(divide(f_norm, length))
        rows.append(squares)
        squared_norms.append(squared_norm)
        curvatures.append(positive_or(slope, f_norm / positive_or(length, 1.0)))
    curvature, squared_norm = join(curvatures), join(squared_norms)
    totals = (t.sum(-1, keepdim=True) for t in (curvature, squared_norm * (curvature > 0)))
    beta = positive_or(divide(*totals), 1.0)
    steps = positive_or(curvature + beta * squared_norm, 1.0).reciprocal().split(1, -1)
    if len(steps) == 1 and not problem.multipliers:
        return steps[0].expand(*x.shape[:-1], 1)
    terms = [step * squares for step, squares in zip(steps, rows, strict=True)]
    dual = positive_or(sum(terms[1:], terms[0]), 1 / beta).reciprocal()
    primal = [t.expand(*x.shape[:-1], n) for t, n in zip(steps, problem.sizes, strict=True)]
    return join([*primal, dual])
