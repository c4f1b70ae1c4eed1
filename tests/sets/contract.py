"""What sets and penalties both promise of their map. A subclass says which map, and the cases."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.emulated import Operations
from tests.fake_cuda import fake_cuda
from torchvi._core.batching import mask_samples, select


class NoFloat64(Operations):
    """Refuses float64 anywhere but on the host, as Apple's MPS does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        for tensor in result if isinstance(result, tuple) else [result]:
            if torch.is_tensor(tensor) and tensor.ndim > 0:  # torch picks its scalars by device.
                assert tensor.is_cpu or tensor.dtype != torch.float64
        return result


class Contract:
    @staticmethod
    def act(part, x):
        raise NotImplementedError

    def run(self, case, x, *data):
        return self.act(case.make(*data), x)

    def gradients(self, case, x, *data, rows=slice(None)):
        given = [tensor.clone().requires_grad_() for tensor in (x, *data)]
        result = self.run(case, *given)
        weights = torch.arange(case.points().numel()).view(case.shape).to(x).cos()
        found = torch.autograd.grad((result[rows] * weights).sum(), given, materialize_grads=True)
        return result.detach(), *found

    def test_is_firmly_nonexpansive(self, case):
        if case.describe is None:
            pytest.skip("not convex")
        x, y = case.points((2, 40))
        y[:20] = x[:20] + 0.05 * y[:20]
        p, q = self.run(case, torch.stack([x, y]), *case.data())
        assert (((p - q) * (p - q - x + y)).flatten(1).sum(1) <= 1e-11).all()

    def test_gradients_match_finite_differences(self, case):
        given = [tensor.requires_grad_() for tensor in (case.points((3,)), *case.data((3,)))]
        assert torch.autograd.gradcheck(
            lambda *given: self.run(case, *given), given, atol=1e-7, rtol=1e-5, fast_mode=True
        )

    @pytest.mark.slow
    def test_second_and_forward_derivatives_match_finite_differences(self, case):
        given = [tensor.requires_grad_() for tensor in (case.points((3,)), *case.data((3,)))]

        def run(*given):
            return self.run(case, *given).sin()

        options = {"atol": 1e-7, "rtol": 1e-4, "fast_mode": True}
        assert torch.autograd.gradgradcheck(run, given, **options)
        assert torch.autograd.gradcheck(
            run, given, check_forward_ad=True, check_backward_ad=False, **options
        )

    def test_forward_over_reverse_agrees_with_finite_differences(self, case):
        if case.name == "LevelSet-kinked":
            pytest.skip("collecting cuts needs plain tensors")
        given = [case.points((2,)), *case.data((2,))]
        moves = [torch.randn_like(tensor) for tensor in given]
        weights = torch.arange(given[0][0].numel()).view(case.shape).double().cos()
        gradient = torch.func.grad(lambda given: (self.run(case, *given) * weights).sum())
        ahead, behind = (
            self.gradients(case, *(t + h * move for t, move in zip(given, moves, strict=True)))[1:]
            for h in (1e-6, -1e-6)
        )
        wanted = [(a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True)]
        assert_close(torch.func.jvp(gradient, (given,), (moves,))[1], wanted, rtol=1e-4, atol=1e-5)

    @pytest.mark.parametrize("sizes", [(-1, -1, -1), (0, 1, 0), (-0.5, 1, -0.25)], ids=str)
    def test_huge_entries_cost_the_others_no_digits(self, case, sizes):
        """Far along a ray, results are affine in the distance. Extrapolate them from nearer by."""
        if case.name == "Intersection":
            pytest.skip("it may give up, with a warning: see test_huge_entries.py")
        x, data = case.points((2,), torch.float32), case.data((2,), torch.float32)
        places = [1, 2, 5] if len(case.shape) == 1 else [0, 4]
        ray = torch.zeros_like(x)
        ray.view(2, -1)[:, places] = torch.tensor(sizes[: len(places)], dtype=ray.dtype)

        def results(distance, dtype):
            point = torch.where(ray == 0, x.to(dtype), distance * ray.to(dtype))
            return self.gradients(case, point, *(tensor.to(dtype) for tensor in data))

        near, nearer = results(2e6, torch.float64), results(1e6, torch.float64)
        trials = [(1e9, torch.float32), (1e30, torch.float32), (1e200, torch.float64)]
        for distance, dtype in trials if case.any_range else trials[:1]:
            for found, a, b in zip(results(distance, dtype), near, nearer, strict=True):
                growth = ((a - b) / 1e6).where((a - b).abs() > 1e-2, 0.0)
                assert_close(found.double() / distance, growth, rtol=1e-4, atol=1e-5)
                assert_close(found.double()[growth == 0], a[growth == 0], rtol=1e-4, atol=1e-4)

    @pytest.mark.parametrize("scale", [1e-6, 1e6])
    def test_scaled_float32_data_keep_their_digits(self, case, scale, device):
        x, state = case.points((4,)), torch.get_rng_state()
        if case.scales:
            wanted = scale * self.run(case, x, *case.data())
            torch.set_rng_state(state)
            data = case.data(scale=scale)
        else:
            data = case.data()
            wanted = self.run(case, scale * x, *data)
        found = self.run(case, *(tensor.float().to(device) for tensor in (scale * x, *data)))
        assert found.dtype == torch.float32
        assert_close(found.cpu().double(), wanted, rtol=1e-5, atol=1e-5 * scale)

    @pytest.mark.parametrize("batch", [(1,), (6,), (2, 3), (0,)], ids=str)
    def test_a_batch_equals_a_loop(self, case, batch):
        x, data = case.points(batch), case.data(batch)
        found = self.run(case, x, *data)
        assert found.shape == x.shape
        for index in torch.ones(batch).nonzero().tolist()[-2:]:
            index = tuple(index)
            assert_close(found[index], self.run(case, x[index], *(t[index] for t in data)))

    def test_one_point_meets_a_batch_of_data(self, case):
        x, data = case.points(), case.data((2,))
        wanted = self.run(case, x.expand(2, *x.shape), *data)
        assert_close(self.run(case, x, *data).expand_as(wanted), wanted)

    def test_a_nan_sample_spoils_only_itself(self, case):
        given = [case.points((3,)), *case.data((3,))]
        wanted = self.gradients(case, *(tensor[1:] for tensor in given))
        for spoilt in sorted({0, len(given) - 1}):
            bad = [tensor.clone() for tensor in given]
            bad[spoilt][0] = torch.nan
            found = self.gradients(case, *bad, rows=slice(1, None))
            assert_close([tensor[1:] for tensor in found], list(wanted))
            assert case.name == "Point" or found[0][0].isnan().any()

    @pytest.mark.parametrize("value", [0.0, 1.0])
    def test_gradients_are_finite_at_ties(self, case, value):
        found = self.gradients(case, torch.full(case.shape, value).double(), *case.data())
        assert all(tensor.isfinite().all() for tensor in found)

    def test_autocast_changes_nothing(self, case):
        x, data = case.points((3,), torch.float32), case.data((), torch.float32)
        part = case.make(*data)
        with torch.autocast("cpu", torch.bfloat16):
            found = part(x)
        assert_close(found, part(x))
        assert_close(part(x.half()), part(x.half().float()).half())

    def test_inference_mode_leaves_it_trainable(self, case):
        x, part = case.points((2,)), case.make(*case.data())
        with torch.inference_mode():
            wanted = self.act(part, x.clone())
        found = self.act(part, x.requires_grad_())
        assert_close(found, wanted)
        if found.requires_grad:
            assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()

    def test_copies_and_saved_state_act_alike(self, case):
        if case.opaque:
            pytest.skip("the data are in a closure")
        x, part, other = case.points((2,)), case.make(*case.data()), case.make(*case.data())
        wanted, _ = self.act(part, x), self.act(other, x)
        other.load_state_dict(part.state_dict())
        for twin in (copy.deepcopy(part), pickle.loads(pickle.dumps(part)), other):
            assert_close(self.act(twin, x), wanted)
        assert_close(self.act(part.float(), x.float()), wanted.float(), rtol=1e-5, atol=1e-5)

    def test_samples_can_be_selected_and_blanked(self, case):
        x, part = case.points((3,)), case.make(*case.data((3,)))
        wanted, index = self.act(part, x), torch.tensor([2, 0])
        if not case.opaque:
            assert_close(self.act(select(part, torch.Size([3]), index), x[index]), wanted[index])
        found = self.act(mask_samples(part, torch.tensor([False, True, False])), x)
        assert found.isfinite().all()
        assert_close(found[index], wanted[index])

    def test_runs_on_meta_tensors(self, case):
        given = [tensor.to("meta") for tensor in (case.points((2,)), *case.data((2,)))]
        for found, like in zip(self.gradients(case, *given), [given[0], *given], strict=True):
            assert found.is_meta
            assert found.shape == like.shape

    def test_runs_on_fake_cuda_even_without_float64(self, case, monkeypatch):
        if case.name == "LevelSet-smooth":
            pytest.skip("autograd asks for a real CUDA stream")
        monkeypatch.setattr("torchvi.sets.search._TRACED_STEPS", 2)
        for module in ("search", "spectral"):
            monkeypatch.setattr(f"torchvi.sets.{module}.has_float64", lambda d: d.type == "cpu")
        x, data = case.points((2,), torch.float32), case.data((2,), torch.float32)
        part = None if case.opaque else case.make(*data)
        with fake_cuda() as on_cuda:
            part = case.make(*map(on_cuda, data)) if case.opaque else on_cuda(part)
            with NoFloat64():
                found = self.act(part, on_cuda(x))
        assert (found.device.type, found.shape) == ("cuda", x.shape)

    def test_vmap_of_grad_agrees_with_autograd(self, case):
        if case.name == "LevelSet-kinked":
            pytest.skip("collecting cuts needs plain tensors")
        given = [case.points((2,)), *case.data((2,))]
        weights = torch.arange(given[0][0].numel()).view(case.shape).double().cos()

        def loss(given):
            result = self.run(case, *given)
            return (result * weights).sum(), result

        found, result = torch.vmap(torch.func.grad(loss, has_aux=True))(given)
        assert_close([result, *found], list(self.gradients(case, *given)))
