"""Newton's method for variational inequalities."""
