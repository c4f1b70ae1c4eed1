"""Batched linear algebra: Krylov solvers, the Lanczos iteration and whitening."""
