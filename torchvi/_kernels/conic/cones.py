"""Second-order cones {(t, v) : ‖v‖ ≤ t}, and the scaling of Nesterov and Todd.

The scaling W has Wz = W⁻¹s = λ, and H = W² stands where a linear row has s / z. With J = diag(1,
−I) and det v = vᵀJv, it is η times the hyperbolic rotation that takes (1, 0) to a point of
determinant 1. The formulas are in Vandenberghe, The CVXOPT linear and quadratic cone program
solvers, 2010. Each routine handles cone k.
"""

from torchvi._kernels.conic.constants import RELEASED
from torchvi._kernels.conic.vectorised import Lanes, Vector, larger, sqrt, where
from torchvi._kernels.conic.workspace import Workspace
from torchvi._kernels.jit import never_inline, routine

_TINY = 1e-300


@routine
def tail_dot(w: Workspace, k: int, a: Vector, b: Vector) -> Lanes:
    """The inner product without the first entries."""
    never_inline()
    total = 0.0
    for i in range(w.heads[k] + 1, w.heads[k + 1]):
        total += a[i] * b[i]
    return total


@routine
def root_det(w: Workspace, k: int, v: Vector) -> Lanes:
    never_inline()
    first, length = v[w.heads[k]], sqrt(tail_dot(w, k, v, v))
    return sqrt(larger(first - length, 1e-16 * first) * (first + length))


@routine
def set_block(w: Workspace, k: int, square: Lanes, flatness: Lanes, axis: Vector) -> None:
    """Write −H into the Newton matrix.

    With ω the direction of the tail of `axis`, H has the eigenvalue `square` / `flatness` along
    (1, ω), `square` · `flatness` along (1, −ω), and `square` across them. Each of the first two
    gets an unknown of its own. So the block stays sparse and quasi-definite, even at the flatness
    of 0 that a solution has.
    """
    never_inline()
    head, extra = w.heads[k], w.first_extra + 2 * k
    at = w.cones_start - 2 * w.first_cone
    size = sqrt(0.5 * square * larger(1.0 - flatness, 0.0))
    across = size / sqrt(tail_dot(w, k, axis, axis) + _TINY)
    for i in range(head, w.heads[k + 1]):
        w.diagonal[i] = -square
        w.values[at + 2 * i], w.values[at + 2 * i + 1] = across * axis[i], -across * axis[i]
    w.values[at + 2 * head] = w.values[at + 2 * head + 1] = size
    w.diagonal[extra], w.diagonal[extra + 1] = flatness, -1.0


@routine
def scale(w: Workspace, k: int) -> None:
    """Set `scaling` and the block for the point on the path."""
    head, of_s, of_z = w.heads[k], root_det(w, k, w.s), root_det(w, k, w.u)
    cosine = (w.s[head] * w.u[head] + tail_dot(w, k, w.s, w.u)) / (of_s * of_z)
    length = sqrt(2.0 + 2.0 * larger(cosine, 1.0))
    by_s, by_z = 1.0 / (of_s * length), 1.0 / (of_z * length)
    for i in range(head + 1, w.heads[k + 1]):
        w.scaling[i] = by_s * w.s[i] - by_z * w.u[i]
    squares = tail_dot(w, k, w.scaling, w.scaling)
    w.scaling[head] = sqrt(1.0 + squares)
    stretch = w.scaling[head] + sqrt(squares)
    set_block(w, k, of_s / of_z, 1.0 / (stretch * stretch), w.scaling)


@routine
def _rotate(w: Workspace, k: int, sign: float, v: Vector, out: Vector) -> None:
    """Wv / η, or ηW⁻¹v if `sign` is −1."""
    never_inline()
    head, along = w.heads[k], sign * tail_dot(w, k, w.scaling, v)
    factor = sign * (v[head] + along / (1.0 + w.scaling[head]))
    out[head] = w.scaling[head] * v[head] + along
    for i in range(head + 1, w.heads[k + 1]):
        out[i] = v[i] + factor * w.scaling[i]


@routine
def correct(w: Workspace, k: int, reach: Lanes, centre: Lanes) -> None:
    """Set `target` to s + Wv, where λ ∘ v = reach · W⁻¹ds ∘ W dz − centre · (1, 0)."""
    head, stop, ds, dz, point = w.heads[k], w.heads[k + 1], w.a, w.b, w.c
    _rotate(w, k, -1.0, w.ds, ds)
    _rotate(w, k, 1.0, w.du, dz)
    _rotate(w, k, 1.0, w.u, point)  # λ / η, so that η cancels.
    first, root = (
        reach * (ds[head] * dz[head] + tail_dot(w, k, ds, dz)) - centre,
        root_det(w, k, w.u),
    )
    for i in range(head + 1, stop):
        ds[i] = reach * (ds[head] * dz[i] + dz[head] * ds[i])
    ds[head] = (point[head] * first - tail_dot(w, k, point, ds)) / (root * root)
    for i in range(head + 1, stop):
        ds[i] = (ds[i] - ds[head] * point[i]) / point[head]
    _rotate(w, k, 1.0, ds, dz)
    for i in range(head, stop):
        w.target[i] = w.s[i] + dz[i]


@routine
def shrinkage(w: Workspace, k: int, v: Vector, dv: Vector) -> Lanes:
    """The reciprocal of the step along dv at which v leaves the cone, if that is positive."""
    never_inline()
    head, root, squares = w.heads[k], root_det(w, k, v), 0.0
    first = (v[head] * dv[head] - tail_dot(w, k, v, dv)) / root
    factor = (first + dv[head]) / (v[head] + root)
    for i in range(head + 1, w.heads[k + 1]):
        entry = dv[i] - factor * v[i]
        squares += entry * entry
    return (sqrt(squares) - first) / root


@routine
def separate(w: Workspace, k: int, ratio: Lanes) -> None:
    """Split z − ratio · s at the trial point into its parts in the cone and in the opposite one."""
    head, z, s = w.heads[k], w.trial_u, w.trial_s
    for i in range(head, w.heads[k + 1]):
        z[i] -= ratio * s[i]
    first, length = z[head], sqrt(tail_dot(w, k, z, z))
    inside, opposite = length <= first, length < -first
    of_z = where(inside, 1.0, where(opposite, 0.0, 0.5 + 0.5 * first / length))
    for i in range(head + 1, w.heads[k + 1]):
        z[i], s[i] = of_z * z[i], (of_z - 1.0) * z[i] / ratio
    z[head] = where(inside, first, of_z * length)
    s[head] = where(opposite, -first, (1.0 - of_z) * length) / ratio


@routine
def hold(w: Workspace, k: int) -> None:
    """Set the block to its limit at the trial point: 0 at the apex, and infinite inside."""
    s, z = w.trial_s[w.heads[k]], w.trial_u[w.heads[k]]
    square = where(s > 0.0, where(z > 0.0, s / z, RELEASED), 0.0)
    set_block(w, k, square, where((s > 0.0) & (z > 0.0), 0.0, 1.0), w.trial_s)
