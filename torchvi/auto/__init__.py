"""One call with nothing to tune: scale the problem, choose a method, polish."""
