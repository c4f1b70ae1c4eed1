"""A dual active-set method for dense convex QPs. `batch` is what the rest of the package calls.

The method is Goldfarb and Idnani's (A numerically stable dual method for solving strictly convex
quadratic programs, 1983), in the least-distance form and with the proximal steps of Arnström,
Bemporad and Axehill (A dual active-set solver for embedded quadratic programming, 2022).

Here the constraints are one list, lower ≤ Cx ≤ upper: the rows of A, those of G, and then one for
each variable if there are bounds. The multipliers y have Px + q + Cᵀy = 0.
"""
