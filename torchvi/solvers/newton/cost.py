"""When Newton's method is worth its cost."""

import math

from torchvi._core.batching import batch_shape
from torchvi.engine.initial_state import Start
from torchvi.operators.maps import Affine
from torchvi.problems.base import Problem
from torchvi.problems.sparse_jacobian import SparseJacobian
from torchvi.problems.term import is_affine, is_separable
from torchvi.problems.vi import VI
from torchvi.solvers.newton.method import Newton
from torchvi.solvers.newton.system import storage_for

# Newton's method goes first up to so many unknowns. The second limit is for an affine f on a box,
# unless more than a few samples share the matrix, which makes first-order steps very cheap.
SMALL, _SMALL_AFFINE, _FEW = 16, 256, 4
# The limits on the first-order steps before Newton's method.
_FEWEST, _MOST = 100, 2000
# It is not tried if the batch's dense Jacobians have more entries than the first of these, or a
# sparse factorisation takes more multiplications than the second.
_ENTRIES, _MULTIPLICATIONS = 2**27, 2**33


def first_order_steps(given: Problem, start: Start) -> float:
    """About how many first-order steps cost as much as a solve by Newton's method."""
    if isinstance(given, VI) and (given.size or 0) <= SMALL and given.domain.convex:
        return 0  # Posing it would be a twentieth of the solve.
    if (form := Newton.form_of(given)) is None:
        return math.inf
    problem, x = form.problem, form.lift(start.point_or_zeros(given)).x
    size, blocks = problem.size + problem.multipliers, problem.blocks
    storage, samples = storage_for(problem), x.shape[:-1].numel()
    if storage == "matrix-free" or not all(block.domain.convex for block in blocks):
        return math.inf
    if storage == "sparse":
        multiplications, entries = SparseJacobian.of(blocks, x).factorisation_cost()
        if multiplications > _MULTIPLICATIONS:
            return math.inf
        # Samples are factored one by one, but share each first-order step.
        return min(max(multiplications / entries, 10 * samples, _FEWEST), _MOST)
    if samples * size**2 > _ENTRIES:
        return math.inf
    if size <= SMALL:
        return 0
    if size <= _SMALL_AFFINE and all(is_affine(block) and is_separable(block) for block in blocks):
        matrices = [block.f.M for block in blocks if isinstance(block.f, Affine)]
        matrices += [block.A for block in blocks]
        if samples <= _FEW * max(batch_shape(M).numel() for M in matrices):
            return 0
    return max(size / 2, _FEWEST)
