"""A sparse interior-point method for quadratic programs with second-order cones.

It solves min ½xᵀPx + qᵀx subject to Cx + s = c, where each entry of s is zero, is nonnegative or
belongs to a cone. The multiplier z lies in the dual cone, and Px + q + Cᵀz = 0. A bound is a row
like any other. `solvers/qp/interior_point.py` is the same method in tensor operations.

The Newton matrix [P Cᵀ; C −H] is quasi-definite once it is regularised, so it has an LDLᵀ factor in
any order (Vanderbei, Symmetric quasidefinite matrices, 1995). Samples that share a pattern thus
share every index, and eight of them are solved at once in the lanes of the vector registers.

`batch` is the way in. `pattern` analyses the matrix, `path` follows the central path, and `polish`
finishes on the active set and solves the adjoint system.
"""
