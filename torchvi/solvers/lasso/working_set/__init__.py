"""A working-set method for the LASSO with a sparse or a wide design, and for joint recovery.

It follows Bertrand, Klopfenstein, Bannier, Gidel and Massias, "Beyond L1: faster and better sparse
models with skglm" (2022). Only the sweeps of coordinate descent are compiled. The rest is NumPy in
float64, where x is `(signals, n)` and y is `(signals, m)`, with one signal unless they are joint.
"""
