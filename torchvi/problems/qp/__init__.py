"""The convex quadratic program: its data, its residuals and its linear systems."""
