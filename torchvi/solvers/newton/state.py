"""What Newton's method remembers of each sample."""

from typing import NamedTuple

from torch import Tensor


class ProximalSubproblem(NamedTuple):
    """The proximal subproblem that each sample is working on."""

    centre: Tensor
    sigma: Tensor
    mu: Tensor
    """The smoothing of boxes."""
    safeguarded: Tensor
    """Whether the plain method has been given up."""
    age: Tensor
    """How many steps the present attempt has taken."""
    first_error: Tensor
    """‖G‖ before the first of them."""


class Accepted(NamedTuple):
    """The last point that passed a test."""

    u: Tensor
    value: Tensor
    """H(u)."""
    least: Tensor
    """The shortest residual H(u) + y up to then."""


class State(NamedTuple):
    u: Tensor
    y: Tensor
    t: Tensor
    """The scale of each variable's step. Lengths are ‖u/√t‖, and residuals ‖y√t‖."""
    accepted: Accepted
    first: Accepted
    subproblem: ProximalSubproblem
