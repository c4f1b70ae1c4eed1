"""What crosses between the host and a device: constants once, and the factorisations it lacks."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchvi._core.compat import version
from torchvi._core.tensors import concrete

_COPIES = WeakIdKeyDictionary()


def decompose(routine: Callable[..., Any], matrix: Tensor, **options: Any) -> Any:
    """`routine(matrix, **options)`, for torch's `eigh`, `eigvalsh`, `svd`, `pinv`, `qr` and kin.

    Of the accelerators only CUDA has them all, and it takes a batch of QRs one launch at a time.
    The rest runs on the host. Results are on the matrix's device, and gradients pass.
    """
    is_batched_qr = routine is torch.linalg.qr and matrix.ndim > 2
    if matrix.is_meta or (matrix.is_cuda and not is_batched_qr):
        return routine(matrix, **options)
    found = routine(matrix.cpu(), **options)
    if isinstance(found, Tensor):
        return found.to(matrix.device)
    return tuple(part.to(matrix.device) for part in found)


def indices_on(indices: Tensor, device: torch.device) -> Tensor:
    """`indices` on `device`, copied only the first time. A copy makes the host wait for it."""
    if indices.device == device or not concrete(indices):
        return indices.to(device)
    key = device, None if indices.is_inference() else version(indices)
    if _COPIES.get(indices, (None,))[0] != key:
        with torch.inference_mode(False):  # So that autograd can save it later.
            _COPIES[indices] = key, indices.to(device)
    return _COPIES[indices][1]


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Nested tuples of numbers in the precision and on the device of `like`, made only once.

    Callers must not change the result.
    """
    make = _cached_constant if concrete(like) else _constant
    return make(values, like.real.dtype, like.device)


def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)


@lru_cache(maxsize=256)
def _cached_constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return _constant(values, dtype, device)
