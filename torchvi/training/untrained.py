"""Warnings about parameters that a training run would leave as they are."""

import warnings
from collections.abc import Iterator, Sequence

from torch import Tensor, nn
from torch.optim import Optimizer


def warn_of_untrained(model: nn.Module, loss: Tensor, optimizers: Sequence[Optimizer]) -> None:
    """Compare the parameters on which `loss` depends with those that the optimisers hold."""
    used = {id(leaf): leaf for leaf in _leaves(loss) if isinstance(leaf, nn.Parameter)}
    held = {id(p) for it in optimizers for group in it.param_groups for p in group["params"]}
    kind = type(model).__name__
    if outside := [tuple(p.shape) for key, p in used.items() if key not in held]:
        warnings.warn(
            f"The loss depends on {len(outside)} parameter(s) that {kind} does not hold, the first "
            f"of shape {outside[0]}, so they are not trained. To train and save a network that "
            "builds the problems, attach it before fit: model.network = network. To leave it "
            "fixed, call network.requires_grad_(False).",
            stacklevel=2,
        )
    named = model.named_parameters()
    if unused := [name for name, p in named if p.requires_grad and id(p) not in used]:
        warnings.warn(
            f"The first loss does not depend on {', '.join(unused)}, which {kind} may therefore "
            "never train. Leave a solver's parameter out of learn if it has no effect here, and "
            "do not detach a network's outputs.",
            stacklevel=2,
        )


def _leaves(loss: Tensor) -> Iterator[Tensor]:
    """The tensors into which the gradient of `loss` would be accumulated."""
    seen, pending = set(), [loss.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [before for before, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable
