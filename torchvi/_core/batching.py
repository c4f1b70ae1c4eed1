"""Treating a part, with all that it holds, as a batch of samples."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.part import Part, require_same_precision, shallow_copy
from torchvi._core.tensors import HALF, cast_like

M = TypeVar("M", bound=nn.Module)


class Held(NamedTuple):
    """A tensor that a part holds, under its dotted name."""

    name: str
    tensor: Tensor
    dims: int
    adaptable: bool

    @property
    def batch(self) -> torch.Size:
        return self.tensor.shape[: max(self.tensor.ndim - self.dims, 0)]


def held(module: nn.Module, prefix: str = "", taken: int = 0) -> Iterator[Held]:
    """Every tensor held by a part or by the parts inside it."""
    unnamed = module._unnamed if isinstance(module, Part) else ()
    if isinstance(module, Part):
        for name, dims in module._dims.items():
            if isinstance(tensor := getattr(module, name), Tensor):
                known_as = prefix[:-1] if prefix and name in unnamed else prefix + name
                yield Held(known_as, tensor, dims + taken, name in module._adaptable)
        taken += module._takes_dims
    for name, child in _children(module):
        yield from held(child, prefix if name in unnamed else f"{prefix}{name}.", taken)


def batch_shape(part: Part, *others: tuple[str, tuple[int, ...]]) -> torch.Size:
    """The shape to which a part's batch dimensions, and other named ones, broadcast."""
    shape, origin = torch.Size(), ""
    for name, batch in [*others, *((item.name, item.batch) for item in held(part))]:
        if not batch or batch == shape:
            continue
        if any(
            a != b and a != 1 and b != 1 for a, b in zip(shape[::-1], batch[::-1], strict=False)
        ):
            raise ValueError(
                f"{name} has batch shape {tuple(batch)}, which does not broadcast with "
                f"{tuple(shape)} from {origin}. Batch dimensions come first: a vector is "
                "(*batch, n), and a number for each sample is (*batch,)."
            )
        shape, origin = torch.broadcast_shapes(shape, batch) if shape else torch.Size(batch), name
    return shape


def dtype_like(part: Part, *others: tuple[str, Tensor]) -> Tensor | None:
    """An empty real tensor of the precision and device that a part's tensors, and others, share.

    It is None if nothing insists on a dtype.
    """
    named = [(item.name, item.tensor) for item in held(part) if not item.adaptable] + [*others]
    if not named:  # A user's module inside may know.
        named.extend([item for item in part.named_parameters() if item[1].ndim > 0][:1])
    if not named:
        return None
    first_name, first = next((item for item in named if item[1].dtype not in HALF), named[0])
    for name, tensor in named:
        require_same_precision(name, tensor, first_name, first)
    return torch.empty(0, dtype=first.real.dtype, device=first.device)


def can_select(part: Part) -> bool:
    """Whether `select` reaches all the data of a part: nothing in it is a user's function."""
    return not any(module._opaque for module in part.modules() if isinstance(module, Part))


def select(part: M, batch: torch.Size, index: Tensor) -> M:
    """The samples of a part at the flat positions `index` of `batch`."""
    return _mapped(part, lambda tensor, dims: take(tensor, batch, index, dims), lambda p, _: p)


def take(tensor: Tensor, batch: torch.Size, index: Tensor, dims: int = 1) -> Tensor:
    """The samples of a tensor at the flat positions `index` of `batch`."""
    sample = tensor.shape[tensor.ndim - dims :]
    if tensor.shape[: tensor.ndim - dims].numel() == 1:
        return tensor.reshape(sample).expand(len(index), *sample)
    return tensor.expand(*batch, *sample).reshape(batch.numel(), *sample).index_select(0, index)


def mask_samples(part: M, bad: Tensor) -> M:
    """The part with the data of its `bad` samples set to zero.

    Masking an answer is not enough to keep a NaN from the gradient of a shared tensor, since
    0 · NaN is NaN. The NaN must never enter.
    """
    return _mapped(
        part,
        lambda tensor, dims: torch.where(bad[(..., *(None,) * dims)], 0.0, tensor),
        lambda inner, taken: inner._with_masked_samples(bad[(..., *(None,) * taken)]),
    )


def on_device(part: M, like: Tensor) -> M:
    """The part with what came as lists or numbers moved from the host to the device of `like`."""
    if like.is_cpu:
        return part
    return _mapped(
        part,
        lambda tensor, _: tensor if tensor.device == like.device else cast_like(tensor, like),
        lambda inner, _: inner,
        shared=True,
    )


def _mapped(
    module: M,
    on_tensor: Callable[[Tensor, int], Tensor],
    on_part: Callable[[Part, int], Part],
    taken: int = 0,
    shared: bool = False,
) -> M:
    """A shallow copy with `on_tensor` applied to each batched tensor and `on_part` to each part.

    With `shared`, `on_tensor` is also applied to the tensors that have no batch.
    What is left unchanged is shared with the original, its cached factorisations included.
    """
    tensors, below = {}, taken
    if isinstance(module, Part):
        below += module._takes_dims
        for name, dims in module._dims.items():
            tensor = getattr(module, name)
            applies = isinstance(tensor, Tensor) and (shared or tensor.ndim > dims + taken)
            if applies and (changed := on_tensor(tensor, dims + taken)) is not tensor:
                tensors[name] = changed
    children = {}
    for name, child in _children(module):
        if (new := _mapped(child, on_tensor, on_part, below, shared)) is not child:
            children[name] = new
    if tensors or children:
        module = shallow_copy(module)
        module.__dict__.update(
            _parameters={k: v for k, v in module._parameters.items() if k not in tensors},
            _buffers={**module._buffers, **tensors},
            _modules={**module._modules, **children},
        )
    return on_part(module, taken) if isinstance(module, Part) else module  # type: ignore[return-value]


def _children(module: nn.Module) -> list[tuple[str, nn.Module]]:
    # Not named_children(), which yields a part only once even if it is used twice.
    return [(k, v) for k, v in module._modules.items() if isinstance(v, Part | nn.ModuleList)]
