"""The backward pass of an exact LASSO: one solve with the Hessian on each sample's support."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvi._core.vectors import divide, dot, norm, times
from torchvi.solvers.lasso.inputs import Inputs, Scaled, at
from torchvi.solvers.lasso.support import Support


class Adjoint(NamedTuple):
    """What the gradients are made of. It is zero for a sample that has no answer.

    With H the Hessian on the support, g the gradient in x and s = weights · signs, v solves
    Hv = g − μs. Where a radius or a noise level binds, μ makes ⟨s, v⟩ = 0, and otherwise it is 0.
    """

    v: Tensor
    image: Tensor
    """Av."""
    residual: Tensor
    """y − Ax."""
    mu: Tensor
    level: Tensor
    """The gradient in the penalty, the radius or the noise level."""
    error: Tensor
    """An estimate of the relative error in v."""


def gradients(
    form: str,
    inputs: Inputs,
    x: Tensor,
    dual: Tensor,
    penalty: Tensor,
    adjoint: Adjoint,
    needed: Inputs,
) -> list[Tensor | None]:
    """Differentiate Aᵀω(y − Ax) − l2 · x = λ · weights · signs, with the level's own equation."""
    (v, image, r, mu, by_level, _), rows = adjoint, inputs.row_weights
    by_y = rows * image
    if form == "noise":
        by_y = torch.addcmul(by_y, mu, dual)
    grads: dict[str, Tensor] = {"y": by_y, "level": by_level}
    if needed.A:
        grads["A"] = _outer(rows * r, v, inputs.A) - _outer(by_y, x, inputs.A)
    if needed.weights:
        grads["weights"] = -penalty * v * x.sign()
        if form == "radius":
            grads["weights"] -= mu * x.abs()
    if needed.l2:
        grads["l2"] = -dot(v, x)
    if needed.row_weights:
        grads["row_weights"] = image * r
        if form == "noise":
            grads["row_weights"] += divide(mu, 2 * penalty) * r * r
    return [grads[name] if need else None for name, need in needed._asdict().items()]


def _outer(left: Tensor, right: Tensor, A: Tensor) -> Tensor:
    """left · rightᵀ for each sample, summed if they all share A."""
    if A.ndim > 2:
        return left.unsqueeze(-1) * right.unsqueeze(-2)
    return times(right.reshape(-1, A.shape[1]).mT, left.reshape(-1, A.shape[0]).mT)


def solve_adjoint(data: Scaled, signs: Tensor, penalty: Tensor, grad: Tensor) -> Adjoint:
    """The adjoint of a flat batch, whose answers have these `signs` at this `penalty`."""
    signs, grad = F.pad(signs, (0, 1)), F.pad(grad, (0, 1)) * data.scale
    penalty = penalty / data.unit * data.lightest
    members, everyone = signs != 0, torch.arange(len(signs), device=signs.device)
    found = _on_members(
        data, everyone, signs, members | _unheld(data, signs, penalty), penalty, grad
    )
    # If the columns of those zeros are dependent, x is not unique, and they stay where they are.
    if len(dependent := (~(found.error[:, 0] < 1)).nonzero()[:, 0]):
        again = _on_members(data, dependent, signs, members, penalty, grad)
        found = Adjoint(*(a.index_copy(0, dependent, b) for a, b in zip(found, again, strict=True)))
    return found


def _unheld(data: Scaled, signs: Tensor, penalty: Tensor) -> Tensor:
    """The entries that nothing holds at zero, so that x has no kink where they are 0.

    Their weight is 0 or the penalty is. An exact fit by more columns than rows has kinks, though.
    """
    if data.positive:
        return torch.zeros_like(signs, dtype=torch.bool)
    allowed = data.weights < torch.inf
    tall = allowed.sum(-1, keepdim=True) <= data.y.shape[-1]
    # A noise level that is met without any weighted entry has no penalty either, and holds them.
    unused = (data.level > 0) if data.form == "noise" else torch.zeros_like(tall)
    return (data.weights == 0) | (allowed & tall & (penalty == 0) & ~unused)


def _on_members(
    data: Scaled, index: Tensor, signs: Tensor, members: Tensor, penalty: Tensor, grad: Tensor
) -> Adjoint:
    size, parts = int(members.sum(-1).max()), []
    for piece, own in data.pieces(index, size + 1):
        support = Support(own, signs[piece], members[piece], size, 1)
        parts.append(_on_support(support, penalty[piece], grad[piece]))
    return Adjoint(*(torch.cat(part).to(grad) for part in zip(*parts, strict=True)))


def _on_support(support: Support, penalty: Tensor, grad: Tensor) -> Adjoint:
    data, W, index = support.data, support.W, support.index
    sides = torch.stack([at(grad, index).to(W), support.sides[:, 1, support.m :]], 1)
    g, s = (sides @ W.mT).unbind(1)  # In the coordinates in which H is the identity.
    rate, slope = dot(g, s), dot(s, s)
    binds = (penalty > 0) & (slope > 0) & (data.form != "penalty")
    mu = torch.where(binds, rate / slope, 0.0)
    if data.form == "penalty":
        level = -rate * data.lightest
    elif data.form == "radius":
        level = mu / data.lightest
    else:  # From an exact fit, the noise level is the penalty times √slope.
        level = torch.where(binds, -mu * data.level / penalty, -divide(rate, slope.sqrt()))

    v, entries = (g - mu * s).unsqueeze(1) @ W, support.segment().entries
    x = -torch.addcmul(entries[:, :1], penalty.unsqueeze(1), entries[:, 1:])
    image, fit = (torch.cat([v, x], 1) @ data.gather(index).to(W)).unbind(1)
    return Adjoint(
        (support.spread(v[:, 0]) * data.scale)[:, :-1],
        image,
        data.given - data.unit * fit,
        mu / data.lightest,
        level,
        8 * support.eps * norm((W * support.lengths.unsqueeze(1)).flatten(1)),
    )
