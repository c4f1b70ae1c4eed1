"""Where a method runs, and in what precision."""

from typing import Any

import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.batching import held
from torchvi._core.tensors import has_float64
from torchvi.engine.method import DirectMethod, Kernel, Method
from torchvi.engine.options import ResolvedOptions
from torchvi.problems.base import Problem

# Data on an accelerator go to the host if a kernel would finish there, copies included, before the
# device had launched the tensor methods' operations. These costs are assumed, in seconds:
_LAUNCH = 1e-5  # One operation, from Python.
_MULTIPLICATION = 2.5e-10  # One of a kernel's, on one thread.
_COPY = 5e-10  # One number, to the host.

_HOST = torch.empty(0, device="cpu")


def obstacle(
    method: Method[Any], problem: Problem, like: Tensor, options: ResolvedOptions
) -> str | None:
    """Why a method is passed over, in words that follow "because", or None if it is to run."""
    if isinstance(method, DirectMethod):
        if options.history and not method.records:
            return "history=True needs steps to record"
        if (mode := options.mode(problem.unique)) != "implicit":
            return f"backward={mode!r} needs steps to differentiate"
    if not isinstance(method, Kernel):
        return method.obstacle(problem, options)
    if options.compiled is False:
        return "compiled=False was given"
    if reason := method.obstacle(problem, options):
        return reason
    if not (like.is_cpu or options.compiled or _faster_on_host(method, problem, like)):
        return "the work is large enough to stay on its device"
    return None if _kernels.serves(_HOST) else "Numba is missing or switched off, or a tracer runs"


def _faster_on_host(kernel: Kernel[Any], problem: Problem, like: Tensor) -> bool:
    multiplications, launches = kernel.cost(problem)
    numbers = sum(item.tensor.numel() for item in held(problem))
    seconds = multiplications * _MULTIPLICATION / torch.get_num_threads() + numbers * _COPY
    return seconds <= launches * _LAUNCH


def workplace(method: Method[Any], like: Tensor) -> Tensor:
    """An empty tensor of the dtype and device in which a method is given data like `like`."""
    if isinstance(method, Kernel):
        return like if like.is_cpu else like.cpu()
    return widest(like) if method.in_float64 else like


def widest(like: Tensor) -> Tensor:
    """An empty float64 tensor: on the device of `like` if it has that dtype, else on the host."""
    return (like if has_float64(like.device) else like.cpu()).double()
