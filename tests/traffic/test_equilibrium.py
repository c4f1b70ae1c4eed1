import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.traffic.networks import (
    beckmann,
    bpr,
    distances,
    grid,
    public,
    public_file,
    true_gap,
    two_roads,
)
from torchvi.traffic import Network, equilibrium, generation, read_flows

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("Braess", 386.0),
        ("SiouxFalls", 4231335.28710744),
        ("Anaheim", 1286032.171096),
        ("Winnipeg", 827911.494629963),
        ("Berlin", None),
    ],
)
def test_public_networks_reach_their_best_known_objectives(data, name, best):
    network = public(data, name)
    result = equilibrium(network, gap=1e-10)
    gap = true_gap(network, result.link_flow, bpr(network, result.link_flow))
    assert result.converged
    assert gap <= 1e-10
    assert float(result.gap) == pytest.approx(gap, abs=1e-13)
    assert best is None or beckmann(network, result.link_flow) == pytest.approx(best, rel=1e-9)


def test_sioux_falls_has_the_published_flows(data):
    network = public(data, "SiouxFalls")
    published = read_flows(public_file(data, "SiouxFalls", "flow"), network)
    assert_close(equilibrium(network, gap=1e-12).link_flow, published, rtol=1e-8, atol=0)


def test_parallel_links_share_the_demand(device):
    result = equilibrium(two_roads().to(device), gap=1e-12)
    assert_close(result.link_flow, torch.tensor([2.0, 1.0], device=device))
    assert_close(result.link_cost, torch.tensor([3.0, 3.0], device=device))


def test_routes_leave_and_enter_zones_but_do_not_pass_through():
    demand = [[0, 5, 1], [0, 0, 0], [0, 2, 0]]
    links = {"tail": [0, 2, 0, 3], "head": [2, 1, 3, 1], "free_flow_time": [1, 1, 9, 9], "b": 0}
    assert equilibrium(Network(demand=demand, **links)).link_flow.tolist() == [6, 7, 0, 0]
    closed = Network(demand=demand, first_thru_node=3, **links)
    assert equilibrium(closed).link_flow.tolist() == [1, 2, 5, 5]


def test_free_links_loops_large_node_numbers_and_trips_within_a_zone():
    far = 10**12
    network = Network(
        [0, far, far, far, 0], [far, 0, far, 1, 1], [[7, 2], [0, 0]], free_flow_time=[0, 0, 0, 0, 1]
    )
    result = equilibrium(network)
    assert result.link_flow.tolist() == [2, 0, 0, 2, 0]
    assert (result.gap, result.trips[0, 0]) == (0, 7)


def test_no_demand_is_solved_at_once():
    result = equilibrium(two_roads(0.0))
    assert result.link_flow.tolist() == [0, 0]
    assert (result.converged, result.steps, result.gap) == (True, 0, 0)


@pytest.mark.parametrize(("flow_unit", "cost_unit"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(flow_unit, cost_unit):
    base = grid()
    scaled = grid(
        demand=flow_unit * base.demand,
        capacity=flow_unit * base.capacity,
        free_flow_time=cost_unit * base.free_flow_time,
    )
    expected = equilibrium(base, gap=1e-12).link_flow
    assert_close(equilibrium(scaled, gap=1e-12).link_flow / flow_unit, expected)


@pytest.mark.parametrize("changes", [{"power": 16.8, "b": 1e-71, "capacity": 3e-4}, {"power": 0.5}])
def test_steep_and_concave_costs(changes):
    network = grid(**changes)
    flow = equilibrium(network, gap=1e-9).link_flow
    assert true_gap(network, flow, bpr(network, flow)) <= 1e-9


def test_updating_a_few_pairs_a_round_gives_the_same_flows(monkeypatch):
    expected = equilibrium(grid(4), gap=1e-10).link_flow
    monkeypatch.setattr(generation, "_ACTIVE_PAIRS", 1)
    assert_close(equilibrium(grid(4), gap=1e-10).link_flow, expected, rtol=1e-6, atol=0)


def test_subsidies_may_make_a_cost_negative_but_not_a_cycle():
    assert_close(
        equilibrium(two_roads(), tolls=[-9, -10], gap=1e-12).link_flow, torch.full((2,), 1.5)
    )
    with pytest.raises(ValueError, match="cycle of negative cost"):
        equilibrium(grid(), tolls=-5)


@pytest.mark.parametrize("added", [{"tolls": 1e7}, {"tolls": -3}, {"fixed_cost": -3}])
def test_a_toll_on_every_route_neither_inflates_nor_cancels_the_gap(added):
    network = two_roads()
    network.fixed_cost = added.get("fixed_cost", 0)
    result = equilibrium(network, tolls=added.get("tolls"))
    assert result.converged
    assert_close(result.link_flow, torch.tensor([2.0, 1.0]), rtol=0, atol=1e-5)


def test_a_gap_that_the_rounding_of_tolls_hides_is_not_claimed():
    with pytest.warns(tv.ConvergenceWarning, match="no toll is so large"):
        result = equilibrium(two_roads(), tolls=[[1e7], [1e18]], gap=1e-12)
    assert not result.converged.any()
    assert result.steps.max() < 1000


def test_links_that_cost_only_their_tolls():
    network = Network([0], [1], [[0, 4.2], [0, 0]], free_flow_time=0)
    result = equilibrium(network, tolls=0.4, inverse_demand=lambda q: 4 - 9 * q)
    assert result.converged
    assert_close(result.link_flow, torch.tensor([0.4]))


def test_float32_data_is_solved_in_float64():
    result = equilibrium(grid().float(), tolls=torch.zeros(24, dtype=torch.float32), gap=1e-12)
    assert result.link_flow.dtype == torch.float64
    assert result.gap <= 1e-12


@pytest.mark.parametrize("batch", [(1,), (2,), (2, 3), (0,)])
def test_a_batch_is_as_a_loop_over_its_scenarios(batch):
    network = grid()
    tolls, demand = torch.rand(*batch, 24), torch.rand(*batch[-1:], 9, 9).round() * 3
    result = equilibrium(network, tolls=tolls, demand=demand, gap=1e-12)
    assert (result.link_flow.shape, result.trips.shape) == ((*batch, 24), (*batch, 9, 9))
    assert result.gap.shape == result.steps.shape == result.converged.shape == batch
    for index in torch.ones(batch).nonzero().tolist():
        alone = equilibrium(network, tolls=tolls[*index], demand=demand[index[-1]], gap=1e-12)
        assert_close(result.link_flow[*index], alone.link_flow)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("name", ["tolls", "demand", "free_flow_time"])
def test_bad_data_spoils_only_its_own_scenario(name, value):
    def solve(data, shared):
        if name == "free_flow_time":
            return equilibrium(grid(free_flow_time=data, b=shared), gap=1e-12)
        return equilibrium(grid(b=shared), **{name: data}, gap=1e-12)

    data = 1 + torch.rand((2, 9, 9) if name == "demand" else (2, 24))
    data[0, ..., 1] = value
    b = torch.tensor(0.15, requires_grad=True)
    with pytest.warns(tv.ConvergenceWarning, match=r"1 of 2 samples \(0\) met NaN") as caught:
        result = solve(data, b)
    alone = solve(data[1], b)
    assert len(caught) == 1
    assert result.status.tolist() == [tv.Status.NOT_FINITE, tv.Status.CONVERGED]
    assert result.link_flow[0].isnan().all()
    assert_close(result.link_flow[1], alone.link_flow)
    assert_close(*(torch.autograd.grad(c.sum(), b) for c in (result.link_cost[1], alone.link_cost)))


def test_the_step_limit_is_reported_with_the_true_gap():
    network = grid()
    result = equilibrium(network, max_steps=3, on_failure="ignore")
    assert (result.status, result.steps) == (tv.Status.MAX_STEPS, 3)
    assert float(result.gap) == pytest.approx(true_gap(network, result.link_flow, result.link_cost))
    with pytest.raises(tv.ConvergenceError, match="did not reach the gap"):
        equilibrium(network, max_steps=3, on_failure="raise")


def test_warm_starts():
    network = grid(4)
    first = pickle.loads(pickle.dumps(equilibrium(network, gap=1e-10)))
    assert equilibrium(copy.deepcopy(network), init=first, gap=1e-9).steps == 0
    near = 1.0001 * network.demand
    warm, cold = (equilibrium(network, demand=near, init=init) for init in (first, None))
    assert warm.steps < cold.steps

    sparse = network.demand * torch.rand(2, 16, 16).round()
    fewer = equilibrium(network, demand=sparse, init=first)
    assert true_gap(network, fewer.link_flow[1], fewer.link_cost[1], sparse[1]) <= 1e-6
    back = equilibrium(network, init=fewer, gap=1e-10)
    assert_close(back.link_flow, first.link_flow.expand(2, -1), rtol=1e-6, atol=0)


def test_a_users_cost_may_close_over_a_batch():
    network, factors = grid(), torch.tensor([[1.0], [2.0]])
    result = equilibrium(network, cost=lambda v: bpr(network, factors * v), gap=1e-12)
    expected = equilibrium(grid(capacity=network.capacity / factors), gap=1e-12)
    assert_close(result.link_flow, expected.link_flow)
    assert result.steps.max() <= 2 * expected.steps.max()


def test_asymmetric_costs():
    network, skew = grid(), torch.rand(24, 24)

    def cost(flow):
        return bpr(network, flow) + 20 + 0.1 * flow @ (skew - skew.T)

    flow = equilibrium(network, cost=cost, gap=1e-9).link_flow
    assert true_gap(network, flow, cost(flow)) <= 1e-9


def test_a_cost_that_is_not_finite_under_load_is_a_failure():
    result = equilibrium(two_roads(), cost=lambda v: (2 - v).rsqrt(), on_failure="ignore")
    assert result.status == tv.Status.NOT_FINITE


def test_linear_elastic_demand():
    # At a cost c the roads carry (c − 1) + (c − 2), and a − c trips are made.
    a = torch.tensor([9.0, 0.5, 300.0]).view(3, 1, 1)
    result = equilibrium(two_roads(20.0), inverse_demand=lambda trips: a - trips, gap=1e-12)
    assert_close(result.link_flow, torch.tensor([[3, 2], [0, 0], [10.5, 9.5]]))
    assert_close(result.trips[:, 0, 1], torch.tensor([5.0, 0.0, 20.0]))


def test_a_huge_ceiling_is_as_none():
    a = torch.tensor([9.0, 0.5, 3e6, torch.nan]).view(4, 1, 1)
    result = equilibrium(
        two_roads(1e15), inverse_demand=lambda q: a - q, gap=1e-12, on_failure="ignore"
    )
    assert result.status.tolist() == [0, 0, 0, tv.Status.NOT_FINITE]
    assert_close(result.link_flow[:3], torch.tensor([[3, 2], [0, 0], [1e6, 1e6 - 1]]))


def test_trips_may_far_exceed_those_on_empty_roads():
    # Traffic on the first link makes the second cheaper, by what the second adds to the first.
    network = Network([0, 1], [1, 0], [[0, 1], [1000, 0]])
    result = equilibrium(
        network,
        cost=lambda v: torch.tensor([0.0, 100]) + v.flip(-1) * torch.tensor([99.0, -99]),
        inverse_demand=lambda q: torch.tensor([[0.0, 1e5], [101, 0]]) - q,
        gap=1e-10,
    )
    assert_close(result.link_flow, torch.tensor([1.0, 100]))


@pytest.mark.filterwarnings("error")
def test_infinite_demand_that_is_no_batch_fails_quietly():
    assert equilibrium(two_roads(torch.inf), on_failure="ignore").status == tv.Status.NOT_FINITE


def test_exponential_demand_whose_inverse_is_infinite_at_zero():
    network = grid()
    ceiling = 5 * network.demand
    result = equilibrium(
        network, demand=ceiling, inverse_demand=lambda q: -3 * (q / ceiling).log(), gap=1e-10
    )
    assert_close(result.trips, ceiling * (-distances(network, result.link_cost) / 3).exp())
    assert true_gap(network, result.link_flow, result.link_cost, result.trips) <= 1e-9


def test_inference_mode_and_the_global_generator():
    state = torch.get_rng_state()
    with torch.inference_mode():
        result = equilibrium(two_roads(), cost=lambda v: v + torch.tensor([1, 2]), gap=1e-12)
    assert_close(result.link_flow, torch.tensor([2.0, 1.0]))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolls": [1, 2, 3]}, r"tolls has shape \(3,\), but the network has 2 links"),
        ({"demand": [1, 2]}, r"demand has shape \(2,\).*\(\*batch, 2, 2\)"),
        ({"demand": [[0, -1], [0, 0]]}, "demand must be at least 0"),
        ({"demand": [[0, 0], [1, 0]]}, "from zone 1 to zone 0, but no route"),
        ({"limits": -1}, "limits must be at least 0"),
        ({"tolls": torch.ones(3, 2), "limits": torch.ones(4, 2)}, "does not broadcast"),
        ({"gap": 0}, "gap must be a number"),
        ({"max_steps": 1.5}, "max_steps must be an integer"),
        ({"on_failure": "quiet"}, "on_failure must be one of"),
        ({"cost": lambda v: v.sum(-1)}, "cost returned shape"),
        ({"cost": torch.nn.Linear(2, 2).float()}, r"cost is called with float64.*\.double\(\)"),
        ({"demand": [[0, torch.inf], [0, 0]], "inverse_demand": torch.neg}, "must be finite"),
        ({"init": torch.ones(2)}, "init must be an earlier result"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        equilibrium(two_roads(), **arguments)


def test_an_assignment_takes_what_the_constructor_does():
    network = two_roads()
    network.capacity, network.b, network.demand = [2, 1], 1, [[0, 7], [0, 0]]
    assert_close(equilibrium(network, gap=1e-12).link_flow, torch.tensor([6.0, 1.0]))
    assert "capacity" in network.state_dict()
    with pytest.raises(TypeError, match="power must be a tensor"):
        network.power = None


def test_a_start_from_another_network_is_refused():
    with pytest.raises(ValueError, match="init comes from a network with other links"):
        equilibrium(grid(), init=equilibrium(two_roads()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tail": [0.5]}, "tail must list a node for each link"),
        ({"head": [-1]}, "head must list a node for each link"),
        ({"head": [1, 1]}, "tail has 1 entries, but head has 2"),
        ({"demand": [[1, 2]]}, "demand has shape"),
        ({"capacity": [0]}, "capacity must be positive"),
        ({"power": -1}, "power must be at least 0"),
        ({"b": [1, 2]}, r"b has shape \(2,\)"),
    ],
)
def test_bad_networks(changes, message):
    with pytest.raises(ValueError, match=message):
        Network(**{"tail": [0], "head": [1], "demand": [[0, 1], [0, 0]]} | changes)


def test_many_nodes_where_the_default_integer_has_32_bits(monkeypatch):
    """NumPy 1 on Windows has such a default. The square of the count of nodes overflows it."""
    hubs, arange = torch.arange(2, 47_000), np.arange
    tail, head = torch.cat([0 * hubs, hubs]), torch.cat([hubs, 0 * hubs + 1])
    time = torch.ones(len(tail)).index_fill(0, torch.tensor([len(hubs) - 1]), 0.5)
    network = Network(tail, head, [[0, 3], [0, 0]], free_flow_time=time, b=0)
    monkeypatch.setattr(np, "arange", lambda *ends, dtype=np.int32: arange(*ends, dtype=dtype))
    used = equilibrium(network).link_flow.nonzero().flatten()
    assert used.tolist() == [len(hubs) - 1, len(tail) - 1]
