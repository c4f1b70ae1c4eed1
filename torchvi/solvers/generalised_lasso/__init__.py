"""The methods for total variation and the generalised LASSO."""
