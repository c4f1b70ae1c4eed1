"""Keeping the factorisation of a fixed A out of a compiled graph.

A graph cannot hold a cache, but it can call a custom operator that looks into one. Such an operator
takes only tensors and numbers, so A goes in as its tensors and a number.
"""

import itertools
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchvi._core.compat import constant_when_compiled
from torchvi._core.substitution import slots, substituted
from torchvi._core.tensors import full_precision, tracing
from torchvi.layers.lasso.factorisation import preconditioner_of
from torchvi.layers.lasso.preconditioner import Coherence, Preconditioner
from torchvi.operators.base import LinearOperator

_OPERATORS: WeakValueDictionary[int, LinearOperator] = WeakValueDictionary()
_NUMBERS = itertools.count()


def preconditioner_in_graph(
    A: LinearOperator, like: Tensor, whiten: bool, pairs: bool
) -> Preconditioner:
    """`preconditioner_of`, while `torch.compile` traces."""
    tensors = [slot.tensor for slot in slots(A)]
    if A._sources() is None or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        return preconditioner_of(A, like, whiten, pairs)
    parts = _cached_preconditioner(_number(A, id(A)), tensors, like, whiten, pairs)
    return _assembled(parts, whiten)


@constant_when_compiled
def _number(A: LinearOperator, identity: int) -> int:
    """A's key in `_OPERATORS`. Passing id(A) makes the compiler tie its graph to this very A."""
    _OPERATORS[number := next(_NUMBERS)] = A
    return number


def _look_up(
    number: int, tensors: list[Tensor], like: Tensor, whiten: bool, pairs: bool
) -> list[Tensor]:
    """Copies of the preconditioner's tensors, which the graph may then overwrite."""
    A = _OPERATORS[number]
    own = [slot.tensor for slot in slots(A)]
    if tracing() or any(a.data_ptr() != b.data_ptr() for a, b in zip(own, tensors, strict=True)):
        A = substituted(A, tensors)
    with torch.no_grad(), full_precision(like.device):
        found = preconditioner_of(A, like, whiten, pairs)
    parts = *(found.coherence or ()), found.scale, found.eigenvalues, found.basis, found.matrix
    return [t.clone(memory_format=torch.contiguous_format) for t in parts if t is not None]


def _assembled(parts: list[Tensor], whiten: bool) -> Preconditioner:
    count = len(Coherence._fields) if whiten else 0
    coherence = Coherence(*parts[:count]) if whiten else None
    return Preconditioner(*parts[count:], coherence=coherence)  # type: ignore[arg-type, misc]


# Torch 2.6 cannot infer the schema from these annotations.
_SCHEMA = "(SymInt number, Tensor[] tensors, Tensor like, bool whiten, bool pairs) -> Tensor[]"
_cached_preconditioner = torch.library.custom_op(
    "torchvi::preconditioner", _look_up, mutates_args=(), schema=_SCHEMA
)
_cached_preconditioner.register_fake(_look_up)
