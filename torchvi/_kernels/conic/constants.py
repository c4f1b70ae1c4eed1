"""The numbers that the compiled method shares with the tensor method and the stopping test.

This module does not import Numba.
"""

# The first point.

ROUNDED_CURVATURE = 1e-5
"""Negative curvature is put down to rounding up to this fraction of a row's terms."""
EQUALITY_WEIGHT = 1e4
"""The weight of an equality in the first point, beside 1 for an inequality."""
HOPS = 4
"""How many gaps the usual group of constants may span."""

# The path.

REGULARISATION = 1e-10
"""Added to both diagonals, so that dependent rows and flat directions leave the matrix regular."""
RELEASED = 1e80
"""An entry of H that releases its row."""
TO_BOUNDARY = 0.99
GROWTH = 1e4
"""The most that x grows in a step, so that it stays finite in an unbounded program."""
LARGE_MULTIPLIER = 1e4
"""A multiplier more than this many times the costs weakens the regularisation, which would else
slow its growth."""
DAMPED_FROM = 12
"""From this step on, no step goes past the least duality gap along it."""
STALLS, PROGRESS = 15, 0.9
"""A path ends after so many steps in a row that leave more than that fraction of its distance."""
GOALS = (1e-6, 1e-9, 1e-11, 1e-13, 1e-16, 1e-20, 1e-25)
"""The distances from a solution at which the active set is tried."""

# Newton's method on the active set.

ROUNDS, PATIENCE = 8, 3
"""The most steps, and how many of them need not reduce the residual."""
DIRECTIONS = 12
"""The most directions that a linear solve combines before it restarts."""
ADJOINT_STEPS = 10 * DIRECTIONS
SINGULAR = 1e-4
"""A direction counts as singular if its eigenvalue is below this fraction of the regularisation."""
EXACT, TRUSTED, SETTLED = 1e-14, 1e-10, 1e-4
"""A point is final if its relative residual is below the first, or if after a step of Newton's
that is below the second, and the next step below the third."""
LEAST_SLACK = 1e-150
"""The slack of a released row that x meets exactly. One with none counts as holding."""
CANCELLED = 1e-9
"""An entry that a step has cancelled to this fraction is zero."""

# The stopping test. `problems/qp/optimality.py` has the formulas.

FLOOR = 1e-2
NOISE = 1e-11
FARTHEST = 10.0
GAP = 10.0
