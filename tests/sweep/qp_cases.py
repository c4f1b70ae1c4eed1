"""Programs with a planted solution, and changes to them whose effect on it is known."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from benchmarks.qp_programs import times

MATRICES = ("P", "G", "A")


def pick(*choices):
    return choices[torch.randint(len(choices), ())]


def entries(*shape, whole):
    """Normal numbers, or small integers with many zeros and ties."""
    if whole:
        return torch.randint(-2, 3, shape) * (torch.rand(shape) < 0.7).double()
    return torch.randn(shape)


def orthogonal(*shape):
    return torch.linalg.qr(torch.randn(shape))[0]


@dataclass
class Planted:
    """`data` are arguments of `qp`. `root` is x, and the multipliers of A, G, lb and ub."""

    data: dict[str, Tensor]
    cones: list[int]
    root: Tensor

    def conditions(self, root, data):
        """The optimality conditions. The multipliers of inequalities are not negative here."""
        P, q, G, h, A, b, lb, ub = data.values()
        x, y, z, low, high = root.split([t.shape[-1] for t in (q, b, h, q, q)], -1)
        slope = times(P + P.mT, x) / 2 + q + times(A.mT, y) + times(G.mT, z) - low + high
        sizes = [1] * (h.shape[-1] - sum(self.cones)) + self.cones
        products = [  # Jordan's product, which is the ordinary one in a cone of size 1.
            part
            for s, u in zip((h - times(G, x)).split(sizes, -1), z.split(sizes, -1), strict=True)
            for part in ((s * u).sum(-1, True), s[:, :1] * u[:, 1:] + u[:, :1] * s[:, 1:])
        ]
        return torch.cat([slope, times(A, x) - b, *products, (x - lb) * low, (ub - x) * high], -1)

    def jacobian(self):
        def summed(root):
            return self.conditions(root, self.data).sum(0)

        return torch.func.jacrev(summed)(self.root).transpose(0, 1)

    def exact(self, data):
        """x and the multipliers of A and G, after a Newton step that gives them derivatives."""
        root = self.root - torch.linalg.solve(self.jacobian(), self.conditions(self.root, data))
        n, rows = data["q"].shape[-1], data["b"].shape[-1] + data["h"].shape[-1]
        return root[:, :n], -root[:, n : n + rows]


def plant(samples, *, cones, condition=None):
    """Samples whose solution is unique and differentiable. P may be given a `condition` number."""
    n, whole, own = pick(3, 6, 12), pick(False, True), pick((), (8 * samples,))
    p, m, count = pick(1, n // 3), n + sum(cones), 8 * samples
    rank = n if condition else pick(n, n // 2, 0)
    factor = entries(*own, 2 * n if rank == n else rank, n, whole=whole)
    if condition:
        factor = condition ** -torch.linspace(0, 0.5, n)[:, None] * orthogonal(*own, n, n)
    P, G, A = factor.mT @ factor, *(entries(*own, rows, n, whole=whole) for rows in (m, p))
    x, y = entries(count, n, whole=whole), entries(count, p, whole=whole)

    # Enough of the rows and bounds are active to make the solution unique.
    most = n - p - bool(cones)
    active = torch.randint(max(most - rank, 0), 1 + (1 if condition else most), (count, 1))
    chosen = torch.rand(count, 2 * n).argsort(-1) < active
    lower = torch.rand(count, n) < 0.5
    tight = torch.cat([chosen[:, :n], chosen[:, n:] & lower, chosen[:, n:] & ~lower], -1)
    size = 0.5 + entries(count, 3 * n, whole=whole).abs()
    (z, low, high), (room, below, above) = ((size * t).chunk(3, -1) for t in (tight, ~tight))
    for place, length in enumerate(cones):  # The first is active, and the others are not.
        u = torch.nn.functional.normalize(torch.randn(count, length - 1), dim=-1)
        room = torch.cat([room, torch.full((count, 1), 1.0 + place), u], -1)
        z = torch.cat([z, torch.cat([torch.ones(count, 1), -u], -1) * (place == 0)], -1)
    q = low - high - times(P, x) - times(A.mT, y) - times(G.mT, z)
    values = P, q, G, times(G, x) + room, A, times(A, x), x - below, x + above
    data = dict(zip(["P", "q", "G", "h", "A", "b", "lb", "ub"], values, strict=True))
    case = Planted(data, cones, torch.cat([x, y, z, low, high], -1))

    fit = torch.linalg.cond(case.jacobian()) < 1e3 * (condition or 1)
    kept = (fit & x.any(-1)).nonzero()[:samples, 0]
    if len(kept) < samples:
        return plant(samples, cones=cones, condition=condition)
    data = {name: t if t.ndim == 2 and name in MATRICES else t[kept] for name, t in data.items()}
    return Planted(data, cones, case.root[kept])


@dataclass
class Change:
    """The objective is scaled, x = columns · x', and new rows are combinations of the old."""

    objective: float
    columns: Tensor
    """Each of its rows and columns has one entry, which is positive."""
    equalities: Tensor
    inequalities: Tensor
    room: Tensor | float = 0.0
    """What is added to the new h."""

    @classmethod
    def none(cls, case):
        return cls(1.0, *(torch.eye(case.data[name].shape[-1]) for name in "qbh"))

    def applied(self, data):
        P, q, G, h, A, b, lb, ub = data.values()
        c, D, E, F = self.objective, self.columns, self.equalities, self.inequalities
        values = c * D.T @ P @ D, c * q @ D, F @ G @ D, h @ F.T + self.room, E @ A @ D, b @ E.T
        return dict(zip(data, (*values, lb @ D.inverse().T, ub @ D.inverse().T), strict=True))

    def undone(self, x, multiplier):
        rows = torch.block_diag(self.equalities, self.inequalities)
        return x.double() @ self.columns.T, multiplier.double() @ rows / self.objective


def huge():
    """About 1e8 or 1e-8. A power of 2 rounds nothing."""
    return pick(2.0**27, 2.0**-27)


def _one_scaled(eye, among):
    """One of the first few rows is scaled."""
    return eye * torch.where(torch.arange(len(eye)) == torch.randint(among, ()), huge(), 1.0)


def _permuted(change, n):
    rows = torch.cat([torch.randperm(n), torch.arange(n, len(change.inequalities))])
    columns, equalities = (M[torch.randperm(len(M))] for M in (change.columns, change.equalities))
    return Change(1.0, columns, equalities, change.inequalities[rows])


def _with_rows(change, rows, room=0.0):
    """New inequalities in front, which are these combinations of the linear ones."""
    F = change.inequalities
    rooms = torch.cat([torch.full((len(rows),), room), torch.zeros(len(F))])
    return replace(change, inequalities=torch.cat([rows @ F[: rows.shape[1]], F]), room=rooms)


def _all_scaled(change, n):
    def scales(count):
        return 2.0 ** torch.randint(-13, 14, (count,))

    F, E = change.inequalities, change.equalities
    rows = torch.cat([scales(n), scales(1).expand(len(F) - n)])
    return Change(float(scales(1)), scales(n).diag(), E * scales(len(E)), F * rows)


def nearly_dependent(change, condition):
    p = len(change.equalities)
    mixing = orthogonal(p, p) * condition ** -torch.linspace(0, 1, p) @ orthogonal(p, p)
    return replace(change, equalities=mixing)


# Each takes `Change.none` and the number of unknowns, which is also that of G's linear rows.
CHANGES = {
    "none": lambda c, n: c,
    "objective": lambda c, n: replace(c, objective=huge()),
    "x": lambda c, n: replace(c, columns=c.columns * huge()),
    "column": lambda c, n: replace(c, columns=_one_scaled(c.columns, n)),
    "equality": lambda c, n: replace(c, equalities=_one_scaled(c.equalities, 1)),
    "inequality": lambda c, n: replace(c, inequalities=_one_scaled(c.inequalities, n)),
    "all units": _all_scaled,
    "permuted": _permuted,
    "equality twice": lambda c, n: replace(c, equalities=c.equalities.repeat(2, 1)),
    "inequality twice": lambda c, n: _with_rows(c, torch.eye(n)),
    "sums of rows": lambda c, n: _with_rows(c, torch.eye(n) + torch.eye(n).roll(1, 0)),
    "slack rows": lambda c, n: _with_rows(c, torch.rand(2, n), pick(1.0, 1e8, torch.inf)),
}
