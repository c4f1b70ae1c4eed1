"""The LASSO, with its duality gap and its optimality condition."""
