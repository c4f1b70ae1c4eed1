import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.traffic.networks import beckmann, distances, grid, public, true_gap, two_roads
from torchvi.traffic import Network, equilibrium

pytestmark = pytest.mark.usefixtures("float64")
INF = torch.inf


def check_charges(network, limits, result):
    """The charges are the tolls under which drivers keep the limits, and fall on no slack link."""
    flow, charge = result.link_flow, result.charge
    assert (flow <= limits * (1 + 1e-9)).all()
    assert (charge >= 0).all()
    assert (charge[flow < limits * (1 - 1e-9)] == 0).all()
    assert true_gap(network, flow, result.link_cost + charge) <= 1e-10
    assert_close(equilibrium(network, tolls=charge, gap=1e-10).link_flow, flow, rtol=1e-6, atol=0)


def test_braess(data):
    network, limits = public(data, "Braess"), torch.tensor([INF, INF, INF, 1, INF])
    result = equilibrium(network, limits=limits, gap=1e-10)
    assert_close(result.link_flow, torch.tensor([3.5, 2.5, 2.5, 1, 3.5]))
    assert_close(result.charge, torch.tensor([0, 0, 0, 6.5, 0]))
    check_charges(network, limits, result)


def test_sioux_falls(data):
    network = public(data, "SiouxFalls")
    limits = 2 * network.capacity
    result = equilibrium(network, limits=limits, gap=1e-10)
    assert beckmann(network, result.link_flow) == pytest.approx(4327638.6, abs=0.1)
    assert (result.link_flow > limits * (1 - 1e-9)).sum() == 14
    check_charges(network, limits, result)
    assert equilibrium(network, limits=limits, init=result).steps == 0


@pytest.mark.slow
def test_sioux_falls_on_both_sides_of_feasibility(data):
    network = public(data, "SiouxFalls")
    limits = torch.tensor([[1.8], [1.91], [1.912]]) * network.capacity
    with pytest.warns(tv.ConvergenceWarning, match=r"2 of 3 samples \(0, 1\) proved infeasible"):
        result = equilibrium(network, limits=limits)
    assert result.status.tolist() == [tv.Status.INFEASIBLE] * 2 + [tv.Status.CONVERGED]
    for charge, limit in zip(result.charge[:2], limits, strict=False):
        assert (network.demand * distances(network, charge)).sum() > charge @ limit


def test_against_a_conic_solver():
    network = grid(power=1)
    limits = torch.full((24,), 0.85 * equilibrium(network).link_flow.max())
    incidence = (np.eye(9)[network.head] - np.eye(9)[network.tail]).T
    demand, time = network.demand.numpy(), network.free_flow_time.numpy()
    by_origin = cp.Variable((24, 9), nonneg=True)
    flow = cp.sum(by_origin, 1)
    cp.Problem(
        cp.Minimize(time @ flow + (0.075 * time / network.capacity.numpy()) @ cp.square(flow)),
        [incidence @ by_origin == demand.T - np.diag(demand.sum(1)), flow <= limits.numpy()],
    ).solve("CLARABEL")
    result = equilibrium(network, limits=limits, gap=1e-10)
    assert result.charge.any()
    assert_close(result.link_flow, torch.from_numpy(flow.value), rtol=1e-4, atol=0)
    check_charges(network, limits, result)


def test_closed_slack_exact_and_impossible_limits():
    limits = [[0, INF], [9, 9], [1, 2], [1, 1.999], [torch.nan, 1]]
    result = equilibrium(two_roads(), limits=limits, gap=1e-10, on_failure="ignore")
    assert result.status.tolist() == [0, 0, 0, tv.Status.INFEASIBLE, tv.Status.NOT_FINITE]
    assert_close(result.link_flow[:3], torch.tensor([[0.0, 3], [2, 1], [1, 2]]))
    assert not result.charge[1].any()


def test_a_closed_link_has_the_least_charge_and_a_one_sided_gradient():
    # A flow ε across Braess's network takes ε / 2 from each outer route, at a charge of 13 − 6.5 ε.
    network = Network(
        [0, 0, 2, 2, 3],
        [2, 3, 1, 3, 1],
        [[0, 6], [0, 0]],
        b=[10, 1, 1, 1, 10],
        power=1,
        fixed_cost=[-1, 49, 49, 9, -1],
    )
    limits = torch.tensor([INF, INF, INF, 0, INF], requires_grad=True)
    result = equilibrium(network, limits=limits)
    assert_close(result.charge, torch.tensor([0.0, 0, 0, 13, 0]))
    outputs = [*result.link_flow, result.charge[3]]
    slopes = [torch.autograd.grad(value, limits, retain_graph=True)[0][3] for value in outputs]
    assert_close(torch.stack(slopes), torch.tensor([0.5, -0.5, -0.5, 1, 0.5, -6.5]))


def test_closed_links_in_a_row_share_the_least_charge():
    network = Network([0, 2, 0], [2, 1, 1], [[0, 3], [0, 0]], b=1, power=1)
    charge = equilibrium(network, limits=[0, 0, INF], gap=1e-10).charge
    assert_close(charge.sum(), torch.tensor(2.0))


def test_a_warm_start_clears_a_trickle_from_a_closed_link(data):
    network, limits = public(data, "SiouxFalls"), torch.full((76,), INF)
    limits[[27, 42]] = 0
    given = {"limits": limits, "inverse_demand": lambda q: 15 - 15 * q / network.demand}
    result = equilibrium(network, **given, gap=1e-10, init=equilibrium(network, **given))
    assert result.converged
    assert result.link_flow[[27, 42]].max() <= 1e-7


def test_new_trips_avoid_a_closed_link():
    demand = torch.zeros(2, 2, requires_grad=True)
    flow = equilibrium(two_roads(), demand=demand, limits=[0, INF]).link_flow
    assert torch.autograd.grad(flow @ torch.tensor([1.0, 2]), demand)[0][0, 1] == 2


def test_constant_costs_are_held_by_their_limits():
    network = two_roads()
    network.b = torch.zeros(2)
    result = equilibrium(network, limits=[2, INF], gap=1e-10)
    assert_close(
        (result.link_flow, result.charge), (torch.tensor([2.0, 1]), torch.tensor([1.0, 0]))
    )


def test_elastic_demand_yields_to_any_limit():
    result = equilibrium(two_roads(9.0), limits=1, inverse_demand=lambda q: 9 - q, gap=1e-10)
    assert_close((result.link_flow, result.charge), (torch.ones(2), torch.tensor([5.0, 4.0])))


@pytest.mark.parametrize("seed", [3, 5, 7, 21, 29, 77, 129])
def test_irregular_networks_end_with_a_solution_or_a_proof(seed):
    """A ring with random chords, whose links are free, flat, concave or steep."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(3, 12)
    chords, zones = rng.integers(nodes, 4 * nodes), rng.integers(2, nodes + 1)
    ring, links = np.arange(nodes), nodes + chords
    network = Network(
        np.append(ring, rng.integers(0, nodes, chords)),
        np.append(np.roll(ring, 1), rng.integers(0, nodes, chords)),
        10 ** rng.uniform(-3, 1, (zones, zones)) * (rng.random((zones, zones)) < 0.7),
        free_flow_time=rng.integers(0, 4, links),
        capacity=10 ** rng.uniform(-0.5, 1, links),
        b=rng.choice([0, 0.15, 1], links),
        power=rng.choice([0, 0.5, 1, 4, 8], links),
    )
    limited = torch.rand(links, generator=torch.Generator().manual_seed(seed)) < 0.2
    limits = torch.where(limited, 0.7 * equilibrium(network).link_flow, INF)
    result = equilibrium(network, limits=limits, on_failure="ignore")
    flow, charge = result.link_flow, result.charge
    if result.status == tv.Status.INFEASIBLE:
        assert (network.demand * distances(network, charge)).sum() > (charge * limits).nansum()
    else:
        assert result.converged
        assert (flow <= limits + 1e-6 * flow.max()).all()
        assert true_gap(network, flow, result.link_cost + charge) <= 1e-6
