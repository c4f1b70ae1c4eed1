"""What all kernels share: the machine code on disk, the pool, and Ctrl-C."""

import _thread
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from torchvi import _kernels
from torchvi._kernels.jit import is_set, kernel


def python(code, folder, **environment):
    command, environment = [sys.executable, "-B", "-c", code], os.environ | environment
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_a_change_to_a_callee_in_another_file_renews_the_machine_code(tmp_path):
    package = tmp_path / "kernels"
    package.mkdir()
    shutil.copy(Path(_kernels.__file__).with_name("jit.py"), package)
    (package / "caller.py").write_text(
        "from kernels.callee import kernel, number\n@kernel\ndef times(a): return a[0] * number()"
    )
    callee = """
from collections import namedtuple
from kernels.jit import kernel
{name} = Argument = namedtuple("{name}", "factor")
@kernel
def number(): return {number}
"""
    code = """
from kernels import callee, caller
print(caller.times(callee.Argument(2)), len(caller.times.stats.cache_hits))
"""
    # The stored code names its argument's class, which the last version renames.
    for name, number, hits in [("A", 1, 0), ("A", 1, 1), ("A", 3, 0), ("B", 4, 0)]:
        (package / "callee.py").write_text(callee.format(name=name, number=number))
        assert python(code, tmp_path) == [str(2 * number), str(hits)]


@pytest.mark.slow
def test_with_compilation_disabled_the_tensor_path_answers():
    code = """
import torch, torchvi as tv
x = tv.lasso(torch.eye(2), torch.tensor([3.0, 0.5]), penalty=1.0).x
z = tv.qp(torch.eye(2), torch.tensor([-2.0, 1.0]), lb=0).x
print(*torch.cat([x, z]).round(decimals=3).tolist())
"""
    printed = python(code, Path(__file__).parents[2], NUMBA_DISABLE_JIT="1")
    assert list(map(float, printed)) == [2, 0, 2, 0]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("cost", [1, 2**20, 2**30])
@pytest.mark.parametrize("count", [0, 1, 37])
def test_each_sample_is_run_once(monkeypatch, threads, cost, count):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    seen, flag = [], _kernels.stop_flag()
    _kernels.run(lambda start, stop: seen.extend(range(start, stop)), count, cost, flag=flag)
    assert sorted(seen) == list(range(count))
    assert not flag[0]


@kernel
def iterate(start, stop, flag, finished):
    """About a minute of work for each sample."""
    for k in range(start, stop):
        x = 0.3
        for _ in range(10**10):
            x = 3.9 * x * (1 - x)
            if is_set(flag):
                return
        finished[k] = x


def test_ctrl_c_stops_a_kernel_within_one_sample():
    flag, finished = _kernels.stop_flag(), np.zeros(1)

    def work(start, stop):
        if stop > start:
            threading.Timer(0.01, _thread.interrupt_main).start()
        iterate(start, stop, flag, finished)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    with pytest.raises(KeyboardInterrupt):
        _kernels.run(work, 1, 1e10, flag=flag)
    assert not finished.any()
