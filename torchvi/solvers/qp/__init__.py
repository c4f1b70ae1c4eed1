"""The methods that solve only quadratic programs."""
