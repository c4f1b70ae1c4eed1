"""The base class of sets, penalties, operators and problems."""

from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.compat import version
from torchvi._core.tensors import (
    HALF,
    Value,
    as_tensor,
    cast_like,
    concrete,
    has_float64,
    has_own_dtype,
    require,
    tracing,
)

T = TypeVar("T")
M = TypeVar("M", bound=nn.Module)


class Part(nn.Module):
    """A module that knows which dimensions of its tensors are the batch.

    That knowledge lets the engine find a problem's batch shape, drop its finished samples and
    set its bad ones aside, whatever it is built from.
    """

    # How many of its children's trailing batch dimensions this part takes for itself.
    _takes_dims: ClassVar[int] = 0
    # What messages leave out of a dotted name: the user passed A, not A.matrix.
    _unnamed: ClassVar[tuple[str, ...]] = ()

    _dims: dict[str, int]
    _adaptable: set[str]
    _cache: dict[Hashable, tuple[list[Any], Any]]

    def __init__(self) -> None:
        super().__init__()
        # A module's own __setattr__ is slow, and a small solve builds several parts.
        self.__dict__.update({"_dims": {}, "_adaptable": set(), "_cache": {}})

    def hold(self, name: str, value: Value | None, dims: int, allow_complex: bool = False) -> None:
        """Keep an argument whose last `dims` dimensions describe one sample.

        An `nn.Parameter` is trained, another array becomes a buffer and keeps its autograd
        history, and a number stays a number.
        """
        self._dims[name] = dims
        if value is None or isinstance(value, Real):
            setattr(self, name, None if value is None else float(value))
            return
        tensor = as_tensor(value, name, allow_complex)
        if 0 < tensor.ndim < dims:
            raise ValueError(
                f"{name} must have at least {dims} dimensions, but has shape {tuple(tensor.shape)}."
            )
        if tensor.ndim == 0 or not has_own_dtype(value):
            self._adaptable.add(name)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            widest = torch.float64 if has_float64(tensor.device) else torch.float32
            self.register_buffer(name, tensor if has_own_dtype(tensor) else tensor.to(widest))

    def read(self, name: str, like: Tensor) -> Tensor:
        """Return a held argument, ready to broadcast against `like` and in its precision.

        One number a sample, held as `(*batch,)`, comes back as `(*batch, 1)`.
        """
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return like.real.new_full((1,), value)
        if value.dtype != like.dtype or value.device != like.device:
            if name not in self._adaptable:
                require_same_precision(f"{type(self).__name__}'s {name}", value, "its input", like)
            value = cast_like(value, like)
        return value.unsqueeze(-1) if self._dims[name] == 0 or value.ndim == 0 else value

    def derived(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return `compute()`, reusing its result until a tensor of this part changes.

        `key` names the result and all that it depends on beside those tensors. Nothing is reused
        where gradients must flow through the result, or while a compiler traces.
        """
        if tracing():
            return compute()
        sources = self._sources()
        if sources is None or not all(map(_can_stamp, sources)):
            return compute()
        entry = self._cache.get(key)
        if entry is None or not _unchanged(entry[0], sources):
            # Made outside inference mode, so that a later training step may use it too.
            with torch.inference_mode(False), torch.no_grad():
                entry = self._cache[key] = ([_stamp(t) for t in sources], compute())
        return entry[1]

    def _sources(self) -> list[Tensor] | None:
        """The tensors that fix what this part does, or None if they cannot all be seen."""
        sources = [
            t for t in (*self._parameters.values(), *self._buffers.values()) if t is not None
        ]
        for child in self.children():
            for part in child if isinstance(child, nn.ModuleList) else [child]:
                more = part._sources() if isinstance(part, Part) else None
                if more is None:
                    return None
                sources += more
        return None if self._opaque else sources

    @property
    def _opaque(self) -> bool:
        """Whether this part may depend on tensors that it does not `hold`, as a user's can."""
        return not type(self).__module__.startswith("torchvi.")

    def _with_masked_samples(self, bad: Tensor) -> Self:
        """This part, made to give zeros for the `bad` samples where it is opaque."""
        return self

    def _require_at_least(self, name: str, least: float, owner: str = "") -> None:
        """Refuse a held argument below `least`. NaN in a tensor fails only its own sample."""
        value = getattr(self, name)
        shown = "has a smaller entry" if isinstance(value, Tensor) else f"is {value}"
        require(
            ~(value < least) if isinstance(value, Tensor) else value >= least,
            f"{owner or type(self).__name__}'s {name} must be at least {least:g}, but {shown}. "
            "If it is learned, pass it through softplus or exp.",
        )

    def _settle_dtypes(self) -> None:
        """After a cast such as .double(), what came as lists or integers has a dtype of its own."""
        self._adaptable = {name for name in self._adaptable if getattr(self, name).ndim == 0}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if fn(torch.empty(0, dtype=torch.half)).dtype == fn(torch.empty(0)).dtype:
            self._settle_dtypes()
        if not has_float64(fn(torch.empty(0, dtype=torch.bool)).device):
            for name in self._adaptable & self._buffers.keys():  # Lists are held in float64.
                self._buffers[name] = cast_like(getattr(self, name), torch.empty(0).float())
        self._cache = {}
        return super()._apply(lambda t: _on_parts(fn, t) if t.is_complex() else fn(t), recurse)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        for name in self._buffers.keys() & self._dims.keys():  # They may be the caller's arrays.
            self._buffers[name] = getattr(self, name).detach().clone()
        super()._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def extra_repr(self) -> str:
        held = ((name, getattr(self, name)) for name in self._dims)
        return ", ".join(
            f"{name}=<{'×'.join(map(str, value.shape)) or 'scalar'}>"
            if isinstance(value, Tensor)
            else f"{name}={value:g}"
            for name, value in held
            if value is not None
        )


class Place(NamedTuple):
    """A module inside another."""

    module: nn.Module
    prefix: str
    """Its dotted name as messages give it, ending in a dot."""
    taken: int | None
    """How many of its trailing batch dimensions the parts around it take for themselves. It is
    None inside a user's module, which may reshape its input at will."""

    def children(self) -> list[tuple[str, "Place"]]:
        # Not named_children(), which yields a module only once even if it is used twice.
        module, prefix, taken = self
        unnamed: tuple[str, ...] = ()
        if isinstance(module, Part):
            unnamed, taken = module._unnamed, None if taken is None else taken + module._takes_dims
        elif not isinstance(module, nn.ModuleList) and prefix:
            taken = None
        return [
            (name, Place(child, prefix if name in unnamed else f"{prefix}{name}.", taken))
            for name, child in module._modules.items()
            if child is not None
        ]


def walk(module: nn.Module) -> list[Place]:
    """A module and all those inside it, each before its children."""
    found, waiting = [], [Place(module, "", 0)]
    while waiting:
        found.append(place := waiting.pop())
        if place.module._modules:
            waiting += [child for _, child in place.children()[::-1]]
    return found


def rebuilt(module: M, change: Callable[[Place], nn.Module], place: Place | None = None) -> M:
    """`module` with `change` applied to it and to all inside it, in the order of `walk`.

    What is left unchanged is shared with the original, its cached factorisations included.
    """
    place = Place(module, "", 0) if place is None else place
    twin, children = change(place), {}
    for name, child in place.children():
        if (new := rebuilt(child.module, change, child)) is not child.module:
            children[name] = new
    if children:
        twin = shallow_copy(twin)
        twin.__dict__["_modules"] = {**twin._modules, **children}
    return twin  # type: ignore[return-value]


def shallow_copy(module: M, tensors: dict[str, Tensor] | None = None) -> M:
    """A module that shares its children and tensors with `module`, but for the given `tensors`."""
    twin = object.__new__(type(module))  # A compiler can trace this, and not copy.copy.
    twin.__dict__.update({**module.__dict__, "_cache": {}})
    if tensors:
        for table in ("_parameters", "_buffers"):
            old = module.__dict__[table]
            twin.__dict__[table] = {name: tensors.get(name, t) for name, t in old.items()}
        twin.__dict__.update({name: t for name, t in tensors.items() if name in module.__dict__})
    return twin


def require_alike(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    """Raise unless two tensors share a device and a dtype. Half precision goes with any."""
    if value.device != other.device:
        raise ValueError(
            f"{name} is on {value.device}, but {other_name} is on {other.device}. "
            "Move them to one device with .to(device)."
        )
    if value.dtype != other.dtype and value.dtype not in HALF and other.dtype not in HALF:
        raise TypeError(
            f"{name} is {value.dtype}, but {other_name} is {other.dtype}. "
            "Convert one of them with .float() or .double()."
        )


def require_same_precision(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    """Like `require_alike`, but a complex dtype goes with the real one of its precision."""
    if not (value.is_complex() or other.is_complex()) or value.device != other.device:
        require_alike(name, value, other_name, other)
    elif (value.real.dtype == torch.float64) != (other.real.dtype == torch.float64):
        raise TypeError(
            f"{name} is {value.dtype}, but {other_name} is {other.dtype}. Give them one precision: "
            "complex64 (.cfloat()) goes with float32, and complex128 (.cdouble()) with float64."
        )


def _on_parts(cast: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """Move or cast a complex tensor. `.double()` would skip it, and `.to(dtype)` make it real."""
    like = cast(torch.empty(0, dtype=z.dtype.to_real(), device=z.device))
    if like.dtype != z.dtype.to_real() or z.layout != torch.strided:
        return cast_like(z, like)
    return torch.view_as_complex(cast(torch.view_as_real(z.resolve_conj())))


# A stamp is a copy of the values where comparing them is free. Version counters miss writes
# through .data, through NumPy and by fused optimisers, so they serve only on accelerators, where
# a comparison would stall the stream, and there only for tensors that are not trained.


def _can_stamp(source: Tensor) -> bool:
    if not concrete(source) or (source.requires_grad and torch.is_grad_enabled()):
        return False
    return source.is_cpu or not (source.requires_grad or source.is_inference())


def _stamp(source: Tensor) -> Any:
    return source.detach().clone() if source.is_cpu else (source, version(source))


def _unchanged(stamps: list[Any], sources: list[Tensor]) -> bool:
    return len(stamps) == len(sources) and all(
        source.is_cpu and stamp.dtype == source.dtype and torch.equal(stamp, source)
        if isinstance(stamp, Tensor)
        else stamp[0] is source and stamp[1] == version(source)
        for stamp, source in zip(stamps, sources, strict=True)
    )
