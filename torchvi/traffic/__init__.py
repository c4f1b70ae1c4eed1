"""Traffic equilibria on road networks, with tolls, limits on links and gradients."""

from torchvi.traffic.assignment import equilibrium
from torchvi.traffic.network import Network
from torchvi.traffic.result import Equilibrium
from torchvi.traffic.tntp import read_flows, read_nodes, read_tntp, write_flows

__all__ = [
    "Equilibrium",
    "Network",
    "equilibrium",
    "read_flows",
    "read_nodes",
    "read_tntp",
    "write_flows",
]
