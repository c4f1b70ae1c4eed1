"""Split VIs as constrained VIs in a product space: (4.2) and (6.9) of Censor, Gibali and Reich."""

from typing import cast

import torch
from torch import Tensor, nn

from torchvi._core.vectors import join
from torchvi.operators.algebra import hstack
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Iterate
from torchvi.problems.constrained import ConstrainedVI
from torchvi.problems.family import MapFamily, SetFamily, copies
from torchvi.problems.stacked import FlatMap, FlatSet
from torchvi.sets.base import Set
from torchvi.sets.combined import Product
from torchvi.sets.linear import Affine

# With more rows than this, conjugate gradients are cheaper than factoring.
_FACTORED_ROWS = 2048


def product_form(
    A: LinearOperator, source: tuple[MapFamily, SetFamily], image: tuple[MapFamily, SetFamily]
) -> Form[ConstrainedVI]:
    """One copy of x for each VI on it, and one of Ax for each on that."""
    if not source[1].count:  # x still needs a place.
        source = MapFamily([None], "f", [None], None), SetFamily([None], "C")
    graph = _Graph(A, source[1].count, image[1].count)
    sides = [side for side in (source, image) if side[1].count]
    sizes = graph.lengths[: len(sides)]
    field = _Joined([FlatMap(f, family.count) for f, family in sides], sizes)
    return Form(
        ConstrainedVI(field, Product([FlatSet(family) for _, family in sides], sizes), graph),
        lambda point: Iterate.primal(graph.embed(point.x, A.matvec(point.x))),
        lambda point: Iterate.primal(point.x[..., : A.shape[1]]),
    )


class _Joined(Map):
    """h(x, y) = (f(x), g(y)): (4.3)."""

    def __init__(self, maps: list[Map], sizes: list[int]) -> None:
        super().__init__()
        self.maps, self.sizes = cast(list[Map], nn.ModuleList(maps)), sizes

    def forward(self, x: Tensor) -> Tensor:
        return join([f(z) for f, z in zip(self.maps, x.split(self.sizes, -1), strict=True)])

    def lipschitz(self, like: Tensor) -> Tensor | None:
        known = [c for f in self.maps if (c := f.lipschitz(like)) is not None]
        # The larger constant, where Algorithm 4.5 prints the smaller.
        return join(known).amax(-1, keepdim=True) if len(known) == len(self.maps) else None


class _Graph(Set):
    """{(x, …, x, Ax, …, Ax)}, which is V of (4.1) or the diagonal (6.7)."""

    def __init__(self, A: LinearOperator, sources: int, images: int) -> None:
        super().__init__()
        self.A, self.layouts = A, [(sources, A.shape[1]), (images, A.shape[0])]
        self.lengths = [count * width for count, width in self.layouts]
        self.ratio = (images / sources) ** 0.5

    def embed(self, x: Tensor, image: Tensor) -> Tensor:
        pairs = zip((x, image), self.layouts, strict=True)
        return join([copies(z, count).flatten(-2) for z, (count, _) in pairs])

    def project(self, x: Tensor) -> Tensor:
        pairs = zip(x.split(self.lengths, -1), self.layouts, strict=True)
        u, v = (z.unflatten(-1, layout).mean(-2) for z, layout in pairs)
        if self.ratio:
            key = ("graph", self.ratio, x.dtype, x.device)
            plane = self.A.derived(key, lambda: self._plane(x))
            u = plane.project(join([u, self.ratio * v]))[..., : u.shape[-1]]
        return self.embed(u, self.A.matvec(u))

    def _plane(self, like: Tensor) -> Affine:
        """{(x, y) : ratio · Ax = y}, in which the means of the copies count equally."""
        rows = self.A.shape[0]
        if not isinstance(self.A, Dense) or rows > _FACTORED_ROWS:
            return Affine(hstack([self.ratio * self.A, Identity(rows, -1.0)]), 0.0)
        identity = torch.eye(rows, dtype=like.dtype, device=like.device)
        return Affine(join([self.ratio * self.A.to_dense(like), -identity]), 0.0)
