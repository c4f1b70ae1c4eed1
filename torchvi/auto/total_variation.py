"""Total variation in one call, and the generalised LASSO that shares its problem."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

from torchvi._core.batching import batch_shape
from torchvi._core.errors import warn
from torchvi._core.tensors import (
    Array,
    Value,
    as_tensor,
    has_own_dtype,
    require,
    require_choice,
    uncompiled,
)
from torchvi.engine.adjoints import needs_gradient
from torchvi.engine.driver import drive
from torchvi.engine.initial_state import Start
from torchvi.engine.method import Method
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.placement import obstacle
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import CHECKED_UP_TO
from torchvi.operators._grid import Grid, as_grid
from torchvi.operators.convert import Matrix, as_operator, real_form
from torchvi.operators.diagonal import Identity
from torchvi.operators.filters import PlanarDifference
from torchvi.penalties._dual import Planes
from torchvi.problems.generalised_lasso.problem import Denoising, GeneralisedLasso, Reconstruction
from torchvi.problems.lasso.misfit import Misfit
from torchvi.sets.groups import Groups, Pairs
from torchvi.sets.simple import Box
from torchvi.solvers.generalised_lasso.chambolle_pock import ChambollePock
from torchvi.solvers.generalised_lasso.dual_gradient import CompiledDualGradient, DualGradient
from torchvi.solvers.generalised_lasso.interior_point import InteriorPoint

# The multiplications of one factorisation up to which Newton's method runs first, and at all.
_CHEAP, _AFFORDABLE = 2**30, 2**34
# The default gap of a denoising that is differentiated. It gets each weight's gradient to about 2%.
_FOR_GRADIENTS = 5e-5


@uncompiled
def total_variation(
    A: Matrix | None,
    y: Array,
    *,
    penalty: Value,
    weights: Value | None = None,
    grid: Grid | None = None,
    isotropic: bool = True,
    lb: Value | None = None,
    ub: Value | None = None,
    init: Array | Solution | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Minimise ½‖Ax − y‖² + penalty · Σₚ weightsₚ ‖(∇x)ₚ‖ over lb ≤ x ≤ ub, for each sample of y.

    ∇ takes the differences of `operators.FiniteDifference`. If A or y is complex then so is x.
    Gradients reach A, y, the penalty, the weights and the bounds, in constant memory. A converged
    sample has a duality gap of at most rtol times its objective. By default rtol is 1e-3 with an
    A, and otherwise 2e-4, or 5e-5 if a gradient is needed. x is then within 1% of the minimiser.

    Args:
        A: a matrix or an operator on the flattened x, or None to denoise y.
        y: the measurements, `(*batch, m)`. Without an A, the images, `(*batch, *grid)`.
        penalty: at least 0. A number, or `(*batch,)`.
        weights: at least 0, `(*batch, *grid)`. A pixel's weight multiplies its differences to the
            next pixel along each axis.
        grid: the shape of x, with one, two or three sizes. By default that of A, or else the last
            two dimensions of y.
        isotropic: whether a pixel's differences enter by their Euclidean norm, or else by the sum
            of their moduli.
        lb: a number, or `(*batch, *grid)`.
        ub: the same.
        init: a starting point `(*batch, *grid)`, or better an earlier `Solution`.

    Returns:
        A `Solution` whose `x` is `(*batch, *grid)`.

    Examples:
        >>> import torch
        >>> image = torch.tensor([[0.0, 0.1, 1.0, 0.9], [0.1, 0.0, 0.9, 1.0]])
        >>> total_variation(None, image, penalty=0.1).x.round(decimals=2)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000],
                [0.1000, 0.1000, 0.9000, 0.9000]])
    """
    require_choice(isotropic, "isotropic", (True, False))
    if A is None:
        shape = as_tensor(y, "y", allow_complex=True).shape
        if grid is None and len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4:
            warn(
                f"y has shape {tuple(shape)}, and is taken as images {shape[-1]} pixels wide. If "
                "its last dimension holds colours, pass y.movedim(-1, -3). If not, pass "
                f"grid={tuple(shape[-2:])}.",
                UserWarning,
            )
        grid = as_grid(
            shape[-2:] if grid is None else grid, "y's shape" if grid is None else "grid", True
        )
        data = Misfit(Identity(math.prod(grid)), _flat(y, "y", grid, exact=True), None, None)
    else:
        data = Misfit(A := as_operator(A, "A", allow_complex=True), y, None, None)
        if grid is None and A.grid is None:
            raise TypeError(
                f"grid is needed, because A does not know the shape of its {data.size} unknowns. "
                f"Pass grid=(height, width), or grid={data.size} for a signal."
            )
        grid = as_grid(A.grid or () if grid is None else grid, volumes=True)
        message = f"grid is {grid}, but A has {data.size} columns. It needs one for each pixel."
        require(math.prod(grid) == data.size, message)

    is_complex = data.A.is_complex or data.y.is_complex()
    bounded = lb is not None or ub is not None
    _require_real(bounded and is_complex, "lb and ub need")
    box = _box(_flat(lb, "lb", grid), _flat(ub, "ub", grid)) if bounded else None
    D = PlanarDifference(grid, 2 if is_complex else 1)
    problem = (Denoising if A is None else Reconstruction)(
        data.paired(reduce=True) if is_complex else data,
        D,
        Planes(D, isotropic),
        penalty,
        _flat(weights, "weights", grid),
        box,
        denoises=A is None,
        owner="total_variation",
    )
    problem.is_complex = is_complex
    if isinstance(init, Solution):
        init = replace(init, x=_flat(init.x, "init", grid, exact=True))
    else:
        init = _flat(init, "init", grid, exact=True)
    if A is None and options.get("rtol") is None and needs_gradient(problem):
        options["rtol"] = _FOR_GRADIENTS
    solution = drive(_methods, problem, init, ResolvedOptions.of(options))
    x = solution.x.unflatten(-1, grid)
    return replace(solution, x=x, blocks=(x,))


def generalised_lasso(
    data: Misfit,
    transform: Matrix,
    penalty: Value,
    weights: Value | None,
    positive: bool,
    groups: Array | None,
    init: Array | Solution | None,
    options: Options,
) -> Solution:
    """`lasso` with a transform."""
    D = as_operator(transform, "transform", allow_complex=True)
    if D.shape[1] != data.size:
        raise ValueError(
            f"transform has shape {D.shape}, but A has {data.size} columns. It must have as many."
        )
    terms = None if groups is None else Groups(groups, name="groups")
    if terms is not None and terms.size != D.shape[0]:
        raise ValueError(
            f"groups adds up to {terms.size}, but transform has {D.shape[0]} rows. List the size "
            "of each group of consecutive rows."
        )
    count, term = (D.shape[0], "row") if terms is None else (terms.count, "group")
    shape = () if weights is None else tuple(as_tensor(weights, "weights").shape)
    message = f"weights has shape {shape}, but must have one for each {term} of transform: {count}."
    require(shape[-1:] in ((), (count,)), message)
    if not isinstance(positive, bool):
        raise TypeError(f"positive must be True or False, but got {type(positive).__name__}.")

    plain = data.row_weights is None and data.l2 is None
    denoises = plain and isinstance(data.A, Identity) and data.A.scale == 1
    if is_complex := data.A.is_complex or data.y.is_complex() or D.is_complex:
        _require_real(positive, "positive=True needs")
        terms = Pairs(count) if terms is None else Groups(2 * terms.owner.bincount())
        data, D = data.paired(reduce=True), real_form(D)
    box = Box(0.0, None) if positive else None
    problem = GeneralisedLasso(data, D, terms, penalty, weights, box, denoises, "The LASSO")
    problem.is_complex = is_complex
    return drive(_methods, problem, init, ResolvedOptions.of(options))


def _methods(
    problem: GeneralisedLasso, start: Start, options: ResolvedOptions
) -> Iterator[Method[Any]]:
    """The interior-point method if it is cheap, and otherwise for what first-order steps leave."""
    steps: Method[Any] = CompiledDualGradient()
    if not options.compiled:
        if options.relative(start.like.dtype) <= CHECKED_UP_TO:
            yield InteriorPoint(_CHEAP)
        elif not problem.denoises:  # First-order steps soon get this far, even for a large batch.
            yield InteriorPoint(_CHEAP / 16 / max(batch_shape(problem).numel(), 1))
        if obstacle(steps, problem, start.like, options):
            steps = DualGradient() if problem.denoises else ChambollePock()
    yield steps.limited(options.max_steps // 2 or options.max_steps)
    yield InteriorPoint(_AFFORDABLE)
    yield steps


def _require_real(bounded: bool, subject: str) -> None:
    if bounded:
        raise TypeError(
            f"{subject} a real x, but the data are complex. For a real x, stack the real and the "
            "imaginary parts of A, and likewise those of y."
        )


def _flat(value: Any, name: str, grid: tuple[int, ...], exact: bool = False) -> Any:
    """An array of shape `(*batch, *grid)` as `(*batch, pixels)`. Unless `exact`, it broadcasts."""
    if value is None or (isinstance(value, Real) and not exact):
        return value
    tensor = as_tensor(value, name, allow_complex=exact)
    if tensor.ndim == 0 and not exact:
        return value
    sizes = tensor.shape[-len(grid) :]
    if sizes != grid and (
        exact
        or len(sizes) < len(grid)
        or any(a not in (1, b) for a, b in zip(sizes, grid, strict=True))
    ):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but the grid is {grid}. "
            f"It must be (*batch, {', '.join(map(str, grid))})."
        )
    flat = tensor.expand(*tensor.shape[: -len(grid)], *grid).flatten(-len(grid))
    # Lists stay lists, so that they take the dtype of the other arguments.
    return flat if has_own_dtype(value) or not has_own_dtype(flat) else flat.tolist()


def _box(lb: Value | None, ub: Value | None) -> Box:
    try:
        return Box(lb, ub)
    except ValueError as error:
        raise ValueError(f"lb and ub do not fit: {error}") from None
