"""A parameter that has no effect on a link may hold anything."""

import math
import random

import pytest
import torch
from torch.testing import assert_close

from tests.traffic.networks import grid
from torchvi.traffic import Network, equilibrium

PLACEHOLDERS = [0.0, -1.0, 1e-300, 999999.0, math.inf, -math.inf, math.nan]
THREE_TRIPS = [[0, 3], [0, 0]]


def parallel(**parameters):
    return Network([0, 0], [1, 1], THREE_TRIPS, **{"b": 1, "power": 1} | parameters)


@pytest.mark.parametrize("value", PLACEHOLDERS)
@pytest.mark.parametrize("name", ["capacity", "power"])
def test_a_link_of_constant_cost(name, value):
    # The links cost 1 + v and 2, so the first carries v = (2 − t) / (t b) for its time t.
    given = {"free_flow_time": [1, 2], "b": [1, 0], "capacity": [1, 1], "power": [1, 1]}
    given = {
        k: torch.tensor(v, dtype=torch.float64) for k, v in (given | {name: [1, value]}).items()
    }
    result = equilibrium(parallel(**{k: v.requires_grad_() for k, v in given.items()}), gap=1e-12)
    assert_close(result.link_flow.tolist(), [1.0, 2.0])
    result.link_flow[0].backward()
    assert_close(given["free_flow_time"].grad.tolist(), [-2.0, 1.0])
    assert_close(given["capacity"].grad.tolist(), [1.0, 0.0])
    assert all(tensor.grad.isfinite().all() for tensor in given.values())


@pytest.mark.parametrize("seed", range(3))
def test_placeholders_change_no_flow(seed):
    rng, sound = (
        random.Random(seed),
        {"free_flow_time": 1.0, "b": 0.15, "capacity": 5.0, "power": 4.0},
    )
    unused = {"free_flow_time": ["b", "capacity", "power"], "b": ["capacity", "power"]}
    unused["power"] = ["capacity"]
    clean = {name: [value] * 24 for name, value in sound.items()}
    dirty = {name: [value] * 24 for name, value in sound.items()}
    for link in rng.sample(range(24), 6):
        zero = rng.choice(list(unused))
        clean[zero][link] = dirty[zero][link] = 0.0
        for name in unused[zero]:
            dirty[name][link] = rng.choice(PLACEHOLDERS)
    wanted, found = (equilibrium(grid(**given), gap=1e-10) for given in (clean, dirty))
    assert_close((found.link_flow, found.link_cost), (wanted.link_flow, wanted.link_cost))


def test_an_infinite_capacity_makes_the_cost_constant():
    result = equilibrium(parallel(free_flow_time=[1, 2], capacity=[1, math.inf]), gap=1e-12)
    assert_close(result.link_flow.tolist(), [1.0, 2.0])


def test_an_infinite_time_closes_a_link():
    earlier, tolls = equilibrium(parallel()), torch.zeros(2, requires_grad=True)
    network = parallel(free_flow_time=[math.inf, 2], capacity=[0, 1])
    for init in (None, earlier):
        result = equilibrium(network, tolls=tolls, init=init)
        assert (result.link_flow.tolist(), result.link_cost.tolist()) == ([0, 3], [math.inf, 8])
        assert torch.autograd.grad(result.link_flow[1], tolls)[0].tolist() == [0, 0]
    with pytest.raises(ValueError, match="no route leads"):
        equilibrium(parallel(free_flow_time=math.inf))


def test_a_placeholder_is_refused_once_it_has_an_effect():
    network = parallel(b=[1, 0], capacity=[1, 0])
    network.b = [1, 0.5]
    with pytest.raises(ValueError, match="capacity must be positive"):
        equilibrium(network)
