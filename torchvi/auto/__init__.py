"""One call with nothing to tune: each poses a problem, chooses a solver and calls it."""
