"""A square factor W of the inverse Hessian on the support, H⁻¹ = WᵀW, and its updates.

Unlike a solve with a Cholesky factor, a product with W has no chain of dependent steps. Every
vector and each row of W is zero beyond the size of the support, up to a multiple of `WIDTH`.
"""

import numpy as np

from torchvi._kernels.jit import never_inline, routine
from torchvi._kernels.lanes import WIDTH, fma, load, splat, store, total
from torchvi._kernels.lasso.workspace import Array


@routine
def dot(u: Array, v: Array, size: int) -> float:
    sums = splat(0.0)
    for j in range(0, size, WIDTH):
        sums = fma(load(u, j), load(v, j), sums)
    return total(sums)


@routine
def add(out: Array, factor: float, v: Array, size: int) -> None:
    """out ← out + factor · v."""
    for j in range(0, size, WIDTH):
        store(out, j, fma(splat(factor), load(v, j), load(out, j)))


@routine
def clear(out: Array, size: int) -> None:
    for j in range(0, size, WIDTH):
        store(out, j, splat(0.0))


@routine
def solve(W: Array, v: Array, out: Array, size: int) -> float:
    """out ← H⁻¹v, in one pass over W. Returns ⟨v, out⟩."""
    never_inline()
    clear(out, size + 1)
    square = 0.0
    for i in range(0, size, 4):
        p, q, r, s = W[i], W[i + 1], W[i + 2], W[i + 3]
        a = b = c = d = splat(0.0)
        for j in range(0, size, WIDTH):
            lanes = load(v, j)
            a, b = fma(load(p, j), lanes, a), fma(load(q, j), lanes, b)
            c, d = fma(load(r, j), lanes, c), fma(load(s, j), lanes, d)
        e, f, g, h = total(a), total(b), total(c), total(d)
        square += e * e + f * f + g * g + h * h
        for j in range(0, size, WIDTH):
            lanes = fma(splat(e), load(p, j), fma(splat(f), load(q, j), load(out, j)))
            store(out, j, fma(splat(g), load(r, j), fma(splat(h), load(s, j), lanes)))
    return square


@routine
def extend(W: Array, u: Array, pivot: float, size: int) -> None:
    """Give H one more row h. Here u = H⁻¹h, and `pivot` is the Schur complement."""
    inverse = 1 / np.sqrt(pivot)
    add(W[size], -inverse, u, size)
    W[size, size] = inverse


@routine
def delete(W: Array, place: int, size: int, spare: Array) -> None:
    """Take a row and its column out of H, and move the last ones into their place.

    A Householder reflection gathers that column of W in its last row, which is then dropped.
    """
    last, square = size - 1, 0.0
    clear(spare, size)
    for i in range(size):
        square += W[i, place] * W[i, place]
        add(spare, W[i, place], W[i], size)
    length = np.sqrt(square) if W[last, place] > 0 else -np.sqrt(square)
    add(spare, length, W[last], size)
    scale = -1 / (square + length * W[last, place])
    for i in range(last):
        add(W[i], scale * W[i, place], spare, size)
    for i in range(last):
        W[i, place] = W[i, last]
        W[i, last] = 0.0
    clear(W[last], size)
