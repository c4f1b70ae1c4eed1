"""Train unrolled solvers to recover sparse signals, and then an MRI slice."""
