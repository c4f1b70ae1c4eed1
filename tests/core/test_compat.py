"""Each use of a private name of torch is right, and has a safe answer if the name is gone."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

import torchvi as tv
from torchvi import operators, problems
from torchvi._core import compat

PRIVATE = [
    "_interpreter", "_is_wrapped", "_unwrap", "_mode_count", "_mode", "_mode_keys",
    "_is_legacy_batched", "_onednn_enabled", "_onednn_linear",
]  # fmt: skip


@pytest.fixture(params=["present", "gone"])
def names(request, monkeypatch):
    if request.param == "gone":
        for name in PRIVATE:
            monkeypatch.setattr(compat, name, None)
    return request.param


def seen_by(transform, look):
    seen = []
    transform(lambda x: seen.append(look(x)) or x.sum())(torch.ones(2))
    return seen[0]


def test_this_release_has_every_name():
    assert [name for name in PRIVATE if getattr(compat, name) is None] == []
    assert compat._private("_C.no_such.name") is None


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.vmap, torch.func.jacfwd])
def test_transforms_are_noticed(names, transform):
    assert not compat.transforming()
    assert seen_by(transform, lambda x: compat.transforming())
    assert seen_by(transform, compat.has_derivative) == (transform is not torch.func.vmap) or (
        names == "gone"
    )


def test_unwrapping_gives_the_whole_batch_or_nothing(names):
    inner = seen_by(torch.func.vmap, compat.unwrapped)
    assert inner is None if names == "gone" else inner.shape == (2,)


def test_forward_mode_is_noticed():
    assert not compat.in_forward_mode()
    with forward_ad.dual_level():
        assert compat.in_forward_mode()


def test_a_mode_that_watches_is_no_tracer(names):
    with FlopCounterMode(display=False):
        assert compat.dispatch_mode_active()
        assert not compat.tracing_mode_active()
        assert not compat.recording_graph()
    fake = lambda f: make_fx(f, tracing_mode="fake")  # noqa: E731
    assert seen_by(fake, lambda x: compat.tracing_mode_active() and compat.recording_graph())


def test_the_version_changes_with_a_write():
    x = torch.ones(2)
    before = compat.version(x)
    assert compat.version(x) == before != compat.version(x.add_(1))
    assert compat.version(object()) != compat.version(object())


def test_the_product_by_onednn(names):
    x, matrix = torch.randn(5, 3), torch.randn(4, 3)
    if compat.has_onednn():
        torch.testing.assert_close(compat.onednn_product(x, matrix), x @ matrix.T)
    assert names == "present" or not compat.has_onednn()


def test_solves_and_their_gradients_need_none_of_them(names):
    def total(q):
        return tv.solve(problems.VI(operators.Affine([[2.0, 1], [-1, 2]], q))).x.sum()

    q, expected = torch.ones(2, requires_grad=True), torch.tensor([-0.6, -0.2])
    for found in (*torch.autograd.grad(total(q), q), torch.func.grad(total)(q)):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)
