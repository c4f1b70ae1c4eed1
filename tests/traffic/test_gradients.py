import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.traffic.networks import bpr, grid, public, two_roads
from torchvi.traffic import Network, equilibrium

pytestmark = pytest.mark.usefixtures("float64")


def check(solve, value, step=1e-4, rtol=1e-4):
    """Compare the slope of a random mix of all outputs with a central difference."""
    value = value.clone().requires_grad_()
    result = solve(value, None)

    def outputs(found):
        return torch.cat(
            [found.link_flow, found.link_cost, found.charge, found.trips.flatten(-2)], -1
        )

    weights, direction = torch.randn_like(outputs(result)), value.detach() * torch.randn_like(value)
    (gradient,) = torch.autograd.grad(outputs(result), value, weights)
    above, below = (outputs(solve(value.detach() + s * direction, result)) for s in (step, -step))
    difference = (weights * (above - below)).sum() / (2 * step)
    assert_close((gradient * direction).sum(), difference, rtol=rtol, atol=0)


@pytest.mark.parametrize("name", ["tolls", "demand"])
def test_sioux_falls(data, name):
    network = public(data, "SiouxFalls")
    value = network.demand if name == "demand" else torch.rand(network.links)
    check(lambda v, init: equilibrium(network, **{name: v}, gap=1e-13, init=init), value, rtol=1e-5)


@pytest.mark.parametrize("name", ["free_flow_time", "capacity", "b", "power", "fixed_cost"])
def test_cost_parameters(name):
    value = {"capacity": 6, "b": 0.2, "power": 3}.get(name, 1) * (1 + torch.rand(24) / 3)
    check(lambda v, init: equilibrium(grid(**{name: v}), gap=1e-13, init=init), value)


def test_a_batch_with_a_shared_parameter():
    demand = 1 + torch.rand(2, 1, 9, 9)
    check(
        lambda v, init: equilibrium(grid(), demand=demand, tolls=v, gap=1e-13, init=init),
        torch.rand(2, 24),
    )


@pytest.mark.parametrize("name", ["tolls", "demand", "limits"])
def test_under_limits(name):
    network, limits = grid(), torch.full((24,), torch.inf)
    limits[[0, 11]] = 0.8 * equilibrium(network).link_flow[[0, 11]]
    given = {"tolls": torch.rand(24) / 9, "demand": network.demand, "limits": limits.clamp(max=99)}
    assert equilibrium(network, **given).charge.count_nonzero() == 2
    check(
        lambda v, init: equilibrium(network, **given | {name: v}, gap=1e-12, init=init), given[name]
    )


@pytest.mark.parametrize("name", ["worth", "demand"])
def test_elastic_demand(name):
    given = {"worth": 2 + 6 * torch.rand(9, 9), "demand": 2 * grid().demand}

    def solve(value, init):
        worth, demand = (given | {name: value}).values()
        return equilibrium(
            grid(), demand=demand, inverse_demand=lambda q: worth - q, gap=1e-13, init=init
        )

    check(solve, given[name])


@pytest.mark.parametrize("curve", [lambda k, q: k / q, lambda k, q: -k * (q / 5).log()])
def test_an_inverse_demand_that_is_infinite_for_pairs_without_demand(curve):
    def solve(k, init, demand=None):
        return equilibrium(
            two_roads(), demand=demand, inverse_demand=lambda q: curve(k, q), gap=1e-13, init=init
        )

    check(solve, torch.tensor(3.0))
    check(lambda demand, init: solve(3.0, init, demand), two_roads(1.0).demand / 2)


def test_a_huge_ceiling_has_no_gradient_and_leaves_the_others():
    # With a ≥ 3, the second road carries a / 3 − 1.
    a, demand = torch.tensor(9.0, requires_grad=True), two_roads(1e12).demand.requires_grad_()
    equilibrium(two_roads(), demand=demand, inverse_demand=lambda q: a - q).link_flow[1].backward()
    assert_close((a.grad, demand.grad), (torch.tensor(1 / 3), torch.zeros(2, 2)))


def test_anaheim_at_the_default_gap(data):
    network, tolls = public(data, "Anaheim"), torch.zeros(914, requires_grad=True)

    def total_time(tolls, **options):
        result = equilibrium(network, tolls=tolls, **options)
        return result.link_flow @ result.link_cost

    total_time(tolls).backward()
    step = 1e-5 * torch.eye(914)[609]
    difference = (total_time(step, gap=1e-13) - total_time(-step, gap=1e-13)) / 2e-5
    assert_close(tolls.grad[609], difference, rtol=1e-2, atol=0)


def test_only_a_gradient_tightens_the_gap_and_falling_short_is_no_failure():
    network, tolls = grid(), torch.zeros(24, requires_grad=True)
    with torch.no_grad():
        loose = equilibrium(network, tolls=tolls, gap=1e-3)
    assert equilibrium(network, tolls=tolls, gap=1e-3).gap <= 1e-10 < loose.gap
    with pytest.warns(tv.ConvergenceWarning, match="gradient may be inexact"):
        short = equilibrium(
            network, tolls=tolls, gap=1e-3, max_steps=int(loose.steps) + 5, on_failure="raise"
        )
    assert short.converged
    assert short.gap <= loose.gap
    assert short.steps <= loose.steps + 5


def test_a_large_toll_makes_no_false_tie():
    # The second road stays empty, since it costs 0.001 more.
    tolls = torch.tensor([1e7, 1e7], requires_grad=True)
    result = equilibrium(two_roads(0.999), tolls=tolls, on_failure="ignore")
    assert not torch.autograd.grad(result.link_flow[0], tolls)[0].any()


def test_a_parameter_inside_an_asymmetric_cost():
    network, skew = grid(), torch.rand(24, 24)

    def solve(strength, init):
        def cost(flow):
            return bpr(network, flow) + 9 + strength * flow @ (skew - skew.T)

        return equilibrium(network, cost=cost, gap=1e-12, init=init)

    check(solve, torch.tensor(0.05))


def test_routes_that_tie_count_even_if_unused():
    # Zones 0 and 1 each send a trip to zone 2, by node 3 or node 4. Link 4 and link 5 cost 1 + v.
    network = Network(
        tail=[0, 0, 1, 1, 3, 4],
        head=[3, 4, 3, 4, 2, 2],
        demand=[[0, 0, 1], [0, 0, 1], [0, 0, 0]],
        b=[0, 0, 0, 0, 1, 1],
        power=1,
    )
    apart = equilibrium(network, tolls=[0, 5, 5, 0, 0, 0])
    tolls = torch.zeros(6, requires_grad=True)
    result = equilibrium(network, tolls=tolls, init=apart)
    assert result.link_flow.tolist() == [1, 0, 0, 1, 1, 1]
    assert_close(torch.autograd.grad(result.link_flow[4], tolls)[0][4:], torch.tensor([-0.5, 0.5]))


def test_ties_that_no_trip_can_use_do_not_count():
    # Two equal links lead on from zone 1 to zone 2, where nobody goes.
    network = Network([0, 1, 1], [1, 2, 2], [[0, 1, 0], [0, 0, 0], [0, 0, 0]], power=1)
    tolls = torch.zeros(3, requires_grad=True)
    assert not torch.autograd.grad(equilibrium(network, tolls=tolls).link_flow[1], tolls)[0].any()


def test_a_pair_without_demand_has_its_one_sided_derivative():
    demand = torch.zeros(2, 2, requires_grad=True)
    equilibrium(two_roads(), demand=demand).link_flow[0].backward()
    assert demand.grad.tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0, 4.0])
def test_empty_and_flat_links_have_finite_gradients(power):
    given = {"free_flow_time": [1.0, 50, 0], "b": [1.0, 1, 0], "power": [1, power, power]}
    network = Network(
        [0, 0, 2],
        [2, 2, 1],
        torch.nn.Parameter(torch.tensor([[0.0, 3], [0, 0]])),
        **{name: torch.nn.Parameter(torch.tensor(value)) for name, value in given.items()},
    )
    result = equilibrium(network)
    (result.link_flow @ result.link_cost).backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert_close(network.demand.grad[0, 1], torch.tensor(7.0))


def test_charges_that_are_not_unique_change_least():
    # Two links in a row have the same limit. Only the sum of their charges is fixed.
    network = Network([0, 2, 0], [2, 1, 1], [[0, 3], [0, 0]], free_flow_time=[1, 1, 9], b=0)
    tolls = torch.zeros(3, requires_grad=True)
    result = equilibrium(network, tolls=tolls, limits=[1, 1, torch.inf], gap=1e-10)
    assert_close(result.charge.sum(), torch.tensor(7.0))
    assert_close(torch.autograd.grad(result.charge[0], tolls)[0], torch.tensor([-0.5, -0.5, 0.5]))


def test_an_infeasible_scenario_gets_no_gradient():
    tolls = torch.zeros(2, 2, requires_grad=True)
    result = equilibrium(two_roads(), tolls=tolls, limits=[[1], [9]], on_failure="ignore")
    result.link_flow[:, 0].sum().backward()
    assert_close(tolls.grad, torch.tensor([[0, 0], [-0.5, 0.5]]))


@pytest.mark.slow
def test_learned_tolls_remove_braess_paradox():
    pytest.importorskip("lightning")
    from examples.braess_tolls import braess, learn_tolls

    times = learn_tolls(braess()).times
    assert times[0] == pytest.approx(552, rel=1e-5)
    assert times[-1] == pytest.approx(498, rel=1e-3)


def test_inside_a_compiled_function():
    network, tolls = two_roads(), torch.zeros(2, requires_grad=True)
    first_road = torch.compile(
        lambda t: equilibrium(network, tolls=2 * t).link_flow[0], backend="eager"
    )
    assert_close(torch.autograd.grad(first_road(tolls), tolls)[0], torch.tensor([-1.0, 1.0]))
