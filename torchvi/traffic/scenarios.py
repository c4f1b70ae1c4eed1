"""A batch of scenarios, and the conversion between its tensors and SciPy's arrays."""

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, mask_samples
from torchvi.operators.sparse import Sparse
from torchvi.traffic.costs import Costs
from torchvi.traffic.graph import Floats, Indices, Mask, RoadGraph, Rows
from torchvi.traffic.network import Network


class Scenarios:
    """The data of one call. Tensors are `(*batch, k)`, and arrays are `(scenarios, k)`.

    A scenario whose data is not finite is marked `bad`, and made trivial.

    Args:
        network: the links.
        costs: their costs, and the demand.
        limits: the most that each may carry.
        start: the batch shape of a warm start.
    """

    def __init__(
        self, network: Network, costs: Costs, limits: Tensor, start: tuple[int, ...]
    ) -> None:
        self.network, self.device = network, limits.device
        others = ("limits", limits.shape[:-1]), ("init", start)
        # A user's function may close over batched tensors, so only its value tells the batch.
        free_flow = costs(limits.new_zeros(*batch_shape(costs, *others), costs.size))
        self.batch = free_flow.shape[:-1]
        self.count = self.batch.numel()

        finite = free_flow.isfinite().all(-1) & costs.demand.isfinite().all(-1)
        bad = ~finite | limits.isnan().any(-1)
        self.bad = bad.flatten().numpy(force=True)
        self.costs = mask_samples(costs, bad) if bad.any() else costs
        self.free_flow = self.array(free_flow.masked_fill(bad.unsqueeze(-1), 0.0))
        self.limits = self.array(limits.masked_fill(bad.unsqueeze(-1), torch.inf))

        table = self.array(costs.demand.masked_fill(bad.unsqueeze(-1), 0.0))
        self.graph = RoadGraph(network, between_zones(table.sum(0) > 0, network.zones))
        self.demand = table[:, self.graph.pairs]

    def array(self, tensor: Tensor) -> Floats:
        """A tensor's values on the host."""
        size = tensor.shape[-1]
        return tensor.expand(*self.batch, size).reshape(self.count, size).numpy(force=True)

    def tensor(self, array: Floats | Indices) -> Tensor:
        """An array as a tensor on the network's device."""
        shape = (*self.batch, *array.shape[1:])
        return torch.from_numpy(np.ascontiguousarray(array)).reshape(shape).to(self.device)

    def operator(self, matrix: Rows) -> Sparse:
        """The map from flows on the rows of `matrix` to flows on links."""
        return Sparse(matrix.T).to(self.device)


def between_zones(wanted: Mask, zones: int) -> Indices:
    """The pairs that a flat mask picks, but for those within a zone, whose trips use no link."""
    pairs = np.flatnonzero(wanted)
    return pairs[pairs // zones != pairs % zones]
