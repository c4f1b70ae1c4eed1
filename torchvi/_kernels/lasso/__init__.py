"""An active-set method for the LASSO, and its backward pass.

It is the descent method of Osborne, Presnell and Turlach ("On the LASSO and its dual", 2000), which
at penalty 0 with x ≥ 0 is Lawson and Hanson's. Columns are screened in float32, and the answer is
then refined and tested against the optimality conditions in float64.

A sample is solved in units in which y and the columns of A have length 1.
"""
