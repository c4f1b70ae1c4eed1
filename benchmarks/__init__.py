"""Comparisons with other libraries, and reproductions of published experiments."""
