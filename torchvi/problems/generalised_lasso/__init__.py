"""The LASSO whose norm acts on a linear transform of x, as total variation does."""
