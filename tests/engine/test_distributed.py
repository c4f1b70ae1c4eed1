"""ProjSM on two gloo processes, on loopback."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchvi as tv
from torchvi import operators, penalties, problems, sets, solvers
from torchvi.problems import DistributedVI

ROWS, BATCH, STEPS = 4, 3, 25
SOLVERS = [{}, {"correction": 2}, {"r": 300.0}]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")


def whole_problem():
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    skew, shift = draw(3, 3), draw(BATCH, 5)
    monotone = operators.Affine(torch.eye(3) + skew - skew.T, draw(3))
    blocks = [
        problems.Block(draw(ROWS, 3), monotone, sets.Ball(2.0)),
        problems.Block(draw(ROWS, 5), lambda x: x + x.tanh() - shift, penalty=penalties.L1(0.1)),
        problems.Block(draw(ROWS, 2), domain=sets.Box(-0.1, 0.1)),
    ]
    return blocks, draw(BATCH, ROWS)


def results(problem):
    layers = [tv.Unrolled(solvers.ProjSM(**settings), STEPS) for settings in SOLVERS]
    solution = tv.solve(problem) if problem.distributed else solvers.ProjSM()(problem)
    return {
        "iterates": torch.stack([torch.stack(list(layer.iterates(problem))) for layer in layers]),
        **{name: getattr(solution, name) for name in ("x", "multiplier", "steps", "residual")},
    }


def work(rank, folder):
    """What each process does. At the end rank 1 dies in the middle of a solve."""
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=30), world_size=2, rank=rank)
    blocks, b = whole_problem()
    problem = DistributedVI(blocks[:2] if rank == 0 else blocks[2:], b)
    found = results(problem)

    sent, all_reduce = [], dist.all_reduce
    dist.all_reduce = lambda t, *args, **kw: (sent.append(t.numel()), all_reduce(t, *args, **kw))
    iterates = tv.Unrolled(solvers.ProjSM(), 2).iterates(problem)
    next(iterates)
    sent.clear()
    next(iterates)
    found["sent"] = sum(sent)
    totals = []
    for steps in (20, 30):
        sent.clear()
        solvers.ProjSM(max_steps=steps, rtol=0, on_failure="ignore")(problem)
        totals.append(sum(sent))
    found["test"] = totals[1] - totals[0] - 10 * found["sent"]

    with pytest.raises(TypeError, match=r"Use tv\.solve, solvers\.ProjSM\.$"):
        solvers.Extragradient()(problem)
    with pytest.raises(RuntimeError, match="gradients do not cross"):
        solvers.ProjSM()(DistributedVI(problem.blocks, b.clone().requires_grad_()))
    with pytest.raises(ValueError, match="from 1 to 2 rows"):
        DistributedVI([problems.Block(torch.ones(rank + 1, 2))])
    torch.save(found, f"{folder}/{rank}.pt")

    sent.clear()
    if rank == 1:
        dist.all_reduce = lambda *a, **kw: (
            os._exit(3) if len(sent) > 20 else (sent.append(0), all_reduce(*a, **kw))
        )
    solvers.ProjSM()(problem)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    root = str(Path(tv.__file__).parent.parent)
    env = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", "PYTHONPATH": root}
    commands = [[sys.executable, __file__, str(rank), str(folder)] for rank in range(2)]
    started = [subprocess.Popen(c, env=env, stderr=subprocess.PIPE, text=True) for c in commands]
    try:
        errors = [process.communicate(timeout=120)[1] for process in started]
    finally:
        for process in started:
            process.kill()
    assert started[1].returncode == 3, errors
    return (
        [torch.load(folder / f"{rank}.pt") for rank in range(2)],
        started[0].returncode,
        errors[0],
    )


@pytest.mark.slow
def test_iterates_and_answers_equal_those_of_one_process(ranks):
    (first, second), _, _ = ranks
    alone = results(problems.StructuredVI(*whole_problem()))
    for name in ("iterates", "x"):
        joined = torch.cat([first[name], second[name]], -1)
        torch.testing.assert_close(joined, alone[name], rtol=0, atol=1e-10)
    for name in ("multiplier", "steps", "residual"):
        assert torch.equal(first[name], second[name])
        torch.testing.assert_close(first[name], alone[name], rtol=0, atol=1e-10)


def test_a_step_exchanges_the_coupling_sum_twice_and_two_numbers(ranks):
    assert [found["sent"] for found in ranks[0]] == [BATCH * (2 * ROWS + 2)] * 2
    assert [found["test"] for found in ranks[0]] == [BATCH * (2 * ROWS + 9)] * 2


def test_a_rank_that_dies_makes_the_other_fail(ranks):
    _, code, error = ranks
    assert code == 1
    assert "Error" in error
    assert "Timed out" not in error


def test_without_a_process_group_the_message_says_how_to_start():
    with pytest.raises(RuntimeError, match="torchrun"):
        DistributedVI(*whole_problem())


if __name__ == "__main__":
    work(int(sys.argv[1]), sys.argv[2])
