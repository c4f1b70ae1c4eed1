"""The quadratic program, with its residuals, certificates and optimality system."""
