"""The methods that solve only the LASSO."""
