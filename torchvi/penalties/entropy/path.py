"""Path following for an entropy under equality constraints that share entries.

At a high temperature θ, which takes the place of the weight, the entries are nearly equal. The
method follows the minimiser as θ falls, by Newton's method on the logits y and the multipliers λ:

    θ · (y + shift) + Px − scores = Tᵀλ,        log(p / n) = 0 for each row of Tx = Wb,

where p and n are the sums of a row's positive and negative terms. For small entries both equations
are nearly linear in y and 1/θ, so that θ can fall by a large factor in one step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import join, times
from torchvi.penalties.entropy.bases import Basis, Tableau, basic
from torchvi.penalties.entropy.links import Entries, Link
from torchvi.penalties.entropy.objective import NEGLIGIBLE, Objective, any_of, largest

# A row whose terms sum to less than this holds only entries that round to zero.
EMPTY = 1e-220
_MAX_STEPS, _MAX_BACKTRACKS = 100, 16
# θ falls when no row's imbalance is above the first, by a step that leaves none above the second.
_CENTRED, _NEIGHBOURHOOD = 0.5, 2.0
_FIRST_FACTOR, _LARGEST_FACTOR = 4.0, 1e4
# A full Newton step of this size leaves an error of about its square.
_LAST_STEP = 1e-6
_EPS = torch.finfo(torch.float64).eps


class StandardForm(NamedTuple):
    """An `Objective` with finite scores, and the right side b of Ax = b."""

    objective: Objective
    link: Link
    present: Tensor
    """False for the entries whose score stands for −inf."""
    side: Tensor
    rounding: Tensor
    """The rounding error in each entry of b."""


class Path(NamedTuple):
    """Where the method stopped."""

    logits: Tensor
    basis: Basis
    error: Tensor
    steps: Tensor
    ray: Tensor
    """Multipliers of the rows of A that prove them infeasible, or zeros."""


class _Rows:
    """The rows of T at a point, whose entries are measured from the nearer end of their range."""

    def __init__(self, form: StandardForm, basis: Basis, logits: Tensor) -> None:
        self.form, self.basis, self.logits = form, basis, logits
        self.entries: Entries = form.link.entries(logits)
        self.binary = form.link.top == 1
        constant = -times(basis.combination, form.side)
        if self.binary:
            constant = constant + torch.sub(*basis.sides(self.entries.anchor))
        # Sums that agree to the data's rounding agree exactly, or that would swamp small entries.
        rounding = times(basis.combination.abs(), form.rounding)
        self.constant = constant.masked_fill(constant.abs() <= rounding, 0.0)
        self.imbalance, self.positive, self.negative = self._balance(self.entries.offset.abs())

    def sums(self, distance: Tensor) -> tuple[Tensor, Tensor]:
        """The positive and the negative terms, for entries at that distance from their anchors."""
        if not self.binary:
            return self.basis.sides(distance)
        anchor = self.entries.anchor
        rising, falling = (self.basis.sides(distance * t) for t in (1 - anchor, anchor))
        return rising[0] + falling[1], rising[1] + falling[0]

    def _balance(self, distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        positive, negative = self.sums(distance)
        positive = positive + (self.constant.relu() + 1e-300)
        negative = negative + ((-self.constant).relu() + 1e-300)
        imbalance = (positive.log() - negative.log()).masked_fill(positive + negative < EMPTY, 0.0)
        return imbalance, positive, negative

    def proof_of_infeasibility(self) -> Tensor:
        """The multipliers of A for the rows whose terms and constant all have one sign."""
        positive, negative = self.sums(self.form.present.to(self.constant.dtype))
        impossible = torch.where(self.constant > 0, negative, positive) == 0
        return -times(self.basis.combination.mT, self.constant.sign() * impossible)

    def newton_step(self, temperature: Tensor, target: Tensor) -> Tensor:
        """The change in the logits toward the minimiser at the temperature `target`."""
        objective, basis, (anchor, offset, slope) = self.form.objective, self.basis, self.entries
        gradient = self.logits + self.form.link.shift
        # The scores are reduced alone, so that large ones cancel before they can round the rest.
        rest = temperature * gradient + objective.curved(anchor + offset)
        scores, rest = (
            v - basis.transposed(basic(v, basis.columns)) for v in (objective.scores, rest)
        )
        residual = rest - scores + (target - temperature) * gradient

        empty = self.positive + self.negative < EMPTY
        plus, minus = (
            (1 / side).masked_fill(empty, 0.0) for side in (self.positive, self.negative)
        )
        if objective.matrix is not None:
            assert isinstance(basis, Tableau)  # Only `tv.qp` has such a P, and only Σ x log x.
            hessian = objective.matrix * slope.unsqueeze(-2) + target.expand_as(slope).diag_embed()
            right = join([basis.matrix.mT, residual.unsqueeze(-1)])
            solved = torch.linalg.solve_ex(hessian, right)[0]
            product = (basis.weighted(plus, minus) * slope.unsqueeze(-2)) @ solved
            change = _solve(product[..., :-1], product[..., -1] - self.imbalance, empty)
            return times(solved[..., :-1], change) - solved[..., -1]

        stiffness = target + objective.curved(slope)
        response = slope / stiffness
        if self.binary:
            matrix = basis.gram(plus, minus, response * (1 - anchor))
            matrix = matrix + basis.gram(minus, plus, response * anchor)
            up, down = self.sums(response * residual * (1 - 2 * anchor))
        else:
            matrix, (up, down) = basis.gram(plus, minus, response), self.sums(response * residual)
        change = _solve(matrix, plus * up - minus * down - self.imbalance, empty)
        return (basis.transposed(change) - residual) / stiffness

    def line_search(
        self, step: Tensor, cooling: Tensor, searching: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step length that keeps near the path or comes nearer, and the imbalance after it."""
        worst = after = largest(self.imbalance)
        length, sign = searching.to(step.dtype), 1 - 2 * self.entries.anchor
        for _ in range(_MAX_BACKTRACKS):
            distance = self.form.link(sign * (self.logits + length * step))
            after = torch.where(searching, largest(self._balance(distance)[0]), after)
            nearer = ((1 - length / 4) * worst).clamp(min=_CENTRED)
            searching = searching & ~(after <= torch.where(cooling, _NEIGHBOURHOOD, nearer))
            if not any_of(searching):
                break
            length = torch.where(searching, length / 3, length)
        return length.masked_fill(searching, 0.0), after


def follow_path(form: StandardForm, basis: Basis, logits: Tensor, temperature: Tensor) -> Path:
    """Go from `logits`, which are near the minimiser at that `temperature`, to the minimiser."""
    objective, weight = form.objective, form.objective.weight
    running = logits.isfinite().all(-1, keepdim=True)
    error, steps = torch.full_like(temperature, torch.inf), torch.zeros_like(temperature)
    factor, ray = torch.full_like(temperature, _FIRST_FACTOR), torch.zeros_like(form.side)
    for _ in range(_MAX_STEPS):
        basis = basis.rebased(form.link.log_slope(logits))
        rows = _Rows(form, basis, logits)
        worst = largest(rows.imbalance)
        if any_of(running & (worst > 100)):
            proof = rows.proof_of_infeasibility().where(running, 0.0)
            ray, running = ray + proof, running & (largest(proof) == 0)

        cooling = (worst <= _CENTRED) & (temperature > weight)
        target = torch.where(cooling, (temperature / factor).maximum(weight), temperature)
        step = rows.newton_step(temperature, target)
        length, after = rows.line_search(step, cooling, running)
        logits = torch.where(length > 0, logits + length * step, logits)

        # Part of a step in the logits is part of the way in 1/θ.
        partial = 1 / torch.lerp(1 / temperature, 1 / target, length)
        temperature = torch.where((length == 1) | ~cooling, target, partial)
        gain = torch.where(length < 1, length.sqrt(), torch.where(after < _CENTRED, factor, 1.0))
        factor = torch.where(cooling, (factor * gain).clamp(2, _LARGEST_FACTOR), factor)

        moved = largest(step * (form.link.log_slope(logits) > NEGLIGIBLE)).maximum(after)
        arrived = running & (temperature == weight)
        error, steps = torch.where(arrived, moved, error), steps + running
        noise = (
            0.0
            if objective.matrix is None
            else 64 * _EPS * largest(objective.scores * form.present) / weight
        )
        running = running & (length > 0) & ~(arrived & (moved <= _LAST_STEP + noise))
        if not any_of(running):
            break
    return Path(logits, basis, error.where(error > _LAST_STEP, error**2), steps, ray)


def _solve(matrix: Tensor, right: Tensor, empty: Tensor) -> Tensor:
    """An empty row keeps its multiplier, so that its entries go on falling."""
    matrix = matrix + empty.to(matrix.dtype).diag_embed()
    return torch.linalg.solve_ex(matrix, right.unsqueeze(-1))[0].squeeze(-1)
