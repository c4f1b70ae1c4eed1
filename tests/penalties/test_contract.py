import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

from tests.auto.total_variation.reference import gradient
from tests.sets.catalogue import GROUPS, SIZES, Argument, Case, N
from tests.sets.contract import Contract
from torchvi import penalties

WEIGHT = Argument((), 0.5, 1.5)
SLOPES = gradient((3, 2))
CASES = [
    Case("L1", penalties.L1, (WEIGHT,), lambda z, w: w * cp.norm1(z)),
    Case("WeightedL1", penalties.WeightedL1, (Argument((N,), 0, 2),), lambda z, w: w @ cp.abs(z)),
    Case(
        "ElasticNet",
        penalties.ElasticNet,
        (WEIGHT, Argument((), 0.5, 1.5, is_length=False)),
        lambda z, l1, l2: l1 * cp.norm1(z) + l2 / 2 * cp.sum_squares(z),
    ),
    Case(
        "Entropy", penalties.Entropy, (WEIGHT,), lambda z, w: -w * cp.sum(cp.entr(z)), scales=False
    ),
    Case(
        "BinaryEntropy",
        penalties.BinaryEntropy,
        (WEIGHT,),
        lambda z, w: -w * cp.sum(cp.entr(z) + cp.entr(1 - z)),
        scales=False,
    ),
    Case(
        "GroupL1",
        lambda weights: penalties.GroupL1(SIZES, weights),
        (Argument((3,), 0.5, 2),),
        lambda z, w: sum(w[i] * cp.norm(z[g]) for i, g in enumerate(GROUPS)),
    ),
    Case(
        "TotalVariation",
        lambda weight: penalties.TotalVariation((3, 2), weight),
        (WEIGHT,),
        lambda z, w: w * cp.sum(cp.norm(cp.reshape(SLOPES @ z, (N, 2), order="C"), axis=1)),
        any_range=False,
    ),
    Case(
        "NuclearNorm",
        penalties.NuclearNorm,
        (WEIGHT,),
        lambda z, w: w * cp.normNuc(z),
        (3, 4),
        any_range=False,
    ),
    Case(
        "Flattened",
        lambda weight: penalties.Flattened(penalties.NuclearNorm(weight), (3, 2)),
        (WEIGHT,),
        lambda z, w: w * cp.normNuc(cp.reshape(z, (3, 2), order="C")),
        any_range=False,
    ),
]
every_case = pytest.mark.parametrize("case", CASES, ids=str)


@every_case
class TestProx(Contract):
    @staticmethod
    def act(part, x):
        return part.prox(x, 0.7)


def test_the_catalogue_has_every_penalty():
    assert {case.name for case in CASES} == set(penalties.__all__) - {"Penalty"}


@every_case
def test_value_and_prox_agree_with_cvxpy(case):
    data, points = case.data(), case.points((3,))
    steps = torch.tensor([[0.1], [1.0], [3.0]], dtype=torch.float64)
    penalty, z = case.make(*data), cp.Variable(case.shape)
    value = case.describe(z, *(tensor.numpy() for tensor in data))
    for x, step, found in zip(points, steps, penalty.prox(points, steps), strict=True):
        objective = step.item() * value + cp.sum_squares(z - x.numpy()) / 2
        cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-10)
        assert_close(found, torch.from_numpy(z.value), rtol=0, atol=1e-7)
        assert penalty(found).item() == pytest.approx(value.value, abs=1e-6)


@every_case
def test_value_and_step_have_gradients(case):
    def both(x, step, *data):
        inside = x.sigmoid()  # An entropy is infinite outside [0, 1].
        point = inside if "Entropy" in case.name else x
        return case.make(*data)(point), case.make(*data).prox(x, step)

    given = [case.points((2,)), torch.rand(2, 1, dtype=torch.float64), *case.data((2,))]
    assert torch.autograd.gradcheck(both, [t.requires_grad_() for t in given], fast_mode=True)


@every_case
def test_zero_is_free_and_has_a_finite_gradient(case):
    x = torch.zeros(case.shape, dtype=torch.float64, requires_grad=True)
    value = case.make(*case.data())(x)
    assert value == 0
    assert torch.autograd.grad(value, x)[0].isfinite().all()


@every_case
def test_an_unpenalised_entry_or_group_passes_its_gradient_at_zero(case):
    penalty = case.make(*(0 * tensor for tensor in case.data()))
    x = torch.zeros(case.shape, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(penalty.prox, x).reshape(x.numel(), -1)
    assert_close(jacobian, torch.eye(x.numel(), dtype=x.dtype))


@every_case
def test_a_separable_prox_acts_on_each_entry_alone(case):
    penalty, x = case.make(*case.data()), 3 * case.points()
    jacobian = torch.autograd.functional.jacobian(penalty.prox, x).reshape(x.numel(), -1)
    assert penalty.separable == torch.equal(jacobian, jacobian.diag().diag())


@every_case
def test_a_negative_weight_is_refused(case):
    with pytest.raises(ValueError, match="must be at least 0"):
        case.make(*(-tensor for tensor in case.data()))


def test_nuclear_prox_has_the_right_gradient_at_repeated_singular_values():
    x = torch.diag(torch.tensor([2.0, 2.0, 0.5, 0.5, 0.0], dtype=torch.float64))
    assert torch.autograd.gradcheck(penalties.NuclearNorm(1.0).prox, x.requires_grad_())
