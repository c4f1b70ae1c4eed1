"""Treating a part, with all that it holds, as a batch of samples."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.part import Part, Place, rebuilt, require_same_precision, shallow_copy, walk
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


def held(module: nn.Module) -> list[Held]:
    """Every tensor held by a part or by the parts inside it."""
    return [item for place in walk(module) for item in _held_at(place).values()]


def _held_at(place: Place) -> dict[str, Held]:
    part, prefix, taken = place
    found = {}
    if isinstance(part, Part) and taken is not None:
        buffers, parameters = part._buffers, part._parameters  # Reading attributes is slow.
        for name, dims in part._dims.items():
            if (tensor := buffers[name] if name in buffers else parameters.get(name)) is not None:
                known_as = prefix[:-1] if prefix and name in part._unnamed else prefix + name
                found[name] = Held(known_as, tensor, dims + taken, name in part._adaptable)
    return found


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
    return not any(module._opaque for module, _, _ in walk(part) if isinstance(module, Part))


def select(part: M, batch: torch.Size, index: Tensor) -> M:
    """The samples of a part at the flat positions `index` of `batch`."""

    def change(place: Place) -> nn.Module:
        return _changed(
            place, lambda it: it.batch, lambda it: take(it.tensor, batch, index, it.dims)
        )

    return rebuilt(part, change)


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

    def masked(item: Held) -> Tensor:
        return torch.where(bad[(..., *(None,) * item.dims)], 0.0, item.tensor)

    def change(place: Place) -> nn.Module:
        module = _changed(place, lambda item: item.batch, masked)
        if not isinstance(module, Part) or place.taken is None:
            return module
        return module._with_masked_samples(bad[(..., *(None,) * place.taken)])

    return rebuilt(part, change)


def on_device(part: M, like: Tensor) -> M:
    """The part with what came as lists or numbers moved from the host to the device of `like`."""
    if like.is_cpu:
        return part

    def change(place: Place) -> nn.Module:
        return _changed(
            place, lambda it: it.tensor.device != like.device, lambda it: cast_like(it.tensor, like)
        )

    return rebuilt(part, change)


def _changed(
    place: Place, applies: Callable[[Held], object], new: Callable[[Held], Tensor]
) -> nn.Module:
    """The module at a place, or a copy with a `new` tensor for each to which that `applies`."""
    tensors = {name: new(item) for name, item in _held_at(place).items() if applies(item)}
    return shallow_copy(place.module, tensors) if tensors else place.module
