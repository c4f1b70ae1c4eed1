"""The default schedule of the learning rate, which gives way to anything else that sets one."""

from lightning.pytorch import Trainer
from torch.optim import Optimizer

# The rate falls linearly to zero over this last fraction of the updates.
_SHARE = 0.3
# The key under which a parameter group keeps the rate that this schedule last gave it.
_SCHEDULED = "scheduled_lr"


def claim_rate(optimizer: Optimizer) -> None:
    """Put the first group under this schedule, unless a checkpoint says that it has left it."""
    group = optimizer.param_groups[0]
    group.setdefault(_SCHEDULED, group["lr"])


def cool_down(optimizer: Optimizer, trainer: Trainer, rate: float) -> None:
    """Set the rate from the step alone. A scheduler would carry its zero into a longer run.

    Once a scheduler, a callback or the learning-rate finder has set a rate, this does nothing.
    """
    group = optimizer.param_groups[0]
    if trainer.lr_scheduler_configs or group["lr"] != group.get(_SCHEDULED):
        return
    updates, done = trainer.estimated_stepping_batches, trainer.global_step
    left = 1 - done / updates if updates > done else 1.0
    group["lr"] = group[_SCHEDULED] = rate * min(1.0, left / _SHARE)
