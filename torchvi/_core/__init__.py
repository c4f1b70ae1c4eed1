"""Tensor helpers, linear solvers and the base class that every part is built on."""
