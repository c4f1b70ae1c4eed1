"""A product of like sets runs as one tensor, and acts as if it ran piece by piece."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.emulated import Operations
from tests.sets.catalogue import CASES, N
from tests.versions import one_graph
from torchvi import sets
from torchvi._core.batching import select

pytestmark = pytest.mark.usefixtures("float64")


def piece_by_piece(product, x):
    pieces = zip(product.sets, x.split(product.sizes, -1), strict=True)
    return torch.cat([member(piece) for member, piece in pieces], -1)


def mixed():
    members = [
        [sets.Ball(nn.Parameter(torch.rand(4)), torch.randn(2)), sets.Box(-i, 1)] for i in range(3)
    ]
    return sets.Product([member for pair in members for member in pair], [2, 3] * 3)


DIRECT = [c for c in CASES if c.shape == (N,) and not c.opaque and c.name != "Intersection"]


@pytest.mark.parametrize("case", DIRECT, ids=str)
def test_values_and_gradients_equal_those_of_the_pieces(case):
    data = [[t.requires_grad_() for t in case.data((3,))] for _ in range(3)]
    product = sets.Product([case.make(*tensors) for tensors in data], [N] * 3)
    x, weights = torch.randn(3, 3 * N, requires_grad=True), torch.randn(3, 3 * N)
    given = [x, *(tensor for tensors in data for tensor in tensors)]
    found, wanted = (
        [y, *torch.autograd.grad(y, given, weights, retain_graph=True, materialize_grads=True)]
        for y in (product(x), piece_by_piece(product, x))
    )
    assert_close(found, wanted)


@pytest.mark.parametrize(
    "make",
    [
        lambda i: sets.SecondOrderCone(),
        lambda i: sets.Ball(1.0 + i, nn.Parameter(torch.randn(4))),
        lambda i: sets.Flattened(sets.NuclearBall(1.0 + i), (2, 2)),
    ],
)
def test_more_members_take_no_more_operations(make):
    counts = []
    for members in (2, 52):
        product = sets.Product([make(i) for i in range(members)], [4] * members)
        with Operations() as count:
            product(torch.ones(5, 4 * members))
        counts.append(count.total)
    assert 0 < counts[1] <= counts[0]


def test_follows_training_loading_and_replacement():
    product, x = mixed(), 3 * torch.randn(4, 15)
    before = product(x)
    before.square().sum().backward()
    torch.optim.SGD(product.parameters(), lr=0.01).step()
    assert not torch.allclose(product(x), before)
    assert_close(product(x), piece_by_piece(product, x))
    product.load_state_dict(mixed().state_dict())
    assert_close(product(x), piece_by_piece(product, x))
    product.sets[0].center = torch.randn(4, 2)
    product.sets[1].upper = torch.rand(3)
    assert_close(product(x), piece_by_piece(product, x))
    product.sets[2] = sets.Simplex()
    assert_close(product(x), piece_by_piece(product, x))


def test_copies_and_selected_samples_act_alike():
    product, x, index = mixed(), 3 * torch.randn(4, 15), torch.tensor([3, 1])
    wanted = piece_by_piece(product, x)
    assert list(product.state_dict())[:2] == ["sets.0.radius", "sets.0.center"]
    for twin in (copy.deepcopy(product), pickle.loads(pickle.dumps(product))):
        assert_close(twin(x), wanted)
    assert_close(select(product, torch.Size([4]), index)(x[index]), wanted[index])


def test_pinned_entries_are_those_of_the_pieces():
    product, pull, slack = mixed(), torch.randn(4, 15), torch.rand(4, 1)
    x = product(3 * torch.randn(4, 15))
    pieces = zip(
        product.sets, x.split(product.sizes, -1), pull.split(product.sizes, -1), strict=True
    )
    wanted = torch.cat([member.pinned(piece, force, slack) for member, piece, force in pieces], -1)
    assert torch.equal(product.pinned(x, pull, slack), wanted)


@one_graph
@pytest.mark.slow
def test_compiles_into_one_graph():
    product, x = mixed(), 3 * torch.randn(4, 15)
    assert_close(torch.compile(product, fullgraph=True, backend="eager")(x), product(x))
