"""What every trained model shares: its loss, its optimiser, its metrics and its checkpoints."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from torchvi._core.tensors import require
from torchvi.training.checkpoints import WholeCheckpoints, require_format, stamp

_CLIP = 1.0
# The learning rate falls linearly to zero over this last share of the updates.
_COOLING = 0.3


class Learner(LightningModule):
    """Minimises the logarithm of a mean squared error, by Adam with clipped gradients.

    The logarithm keeps gradients of one size while the error falls by orders of magnitude. A
    subclass implements `_error` and `_scores`.
    """

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        require(
            0 < learning_rate < math.inf,
            f"learning_rate must be a positive number, but got {learning_rate}.",
        )
        self.learning_rate = learning_rate
        self._scored: list[dict[str, Tensor]] = []

    def _error(self, batch: Any) -> Tensor:
        """Each sample's squared error."""
        raise NotImplementedError

    def _scores(self, batch: Any) -> dict[str, Tensor]:
        """For each sample, "error" ‖x̂ − x‖² and "energy" ‖x‖², or "residual", or all three."""
        raise NotImplementedError

    def training_step(self, batch: Any) -> Tensor:
        own = self._error(batch).mean()
        mean = self.trainer.strategy.reduce(own.detach().clone(), reduce_op="mean")
        self._require_finite("loss", mean)
        mean = mean.clamp(min=torch.finfo(own.dtype).tiny ** 0.5)
        self.log("loss", mean.log(), prog_bar=True, batch_size=1)
        # DDP averages gradients, and the average of ∇own / mean is ∇ log(mean).
        return mean.log() + (own - own.detach()) / mean

    def validation_step(self, batch: Any) -> None:
        self._scored.append(self._scores(batch))

    def test_step(self, batch: Any) -> None:
        self._scored.append(self._scores(batch))

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def _report(self, stage: str) -> None:
        batches, self._scored = self._scored, []
        scores = {key: torch.cat([b[key].flatten() for b in batches]) for key in batches[0]}
        metrics = {}
        if "error" in scores:
            # A user's loader gives each process a share of the samples.
            sums = torch.stack([scores["error"].sum(), scores["energy"].sum()])
            error, energy = self.trainer.strategy.reduce(sums, reduce_op="mean")
            metrics[f"{stage}_nmse"] = 10 * (error / energy).log10()
        if "residual" in scores:
            metrics[f"{stage}_residual"] = scores["residual"].max()
        self.log_dict(metrics, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        optimizer.register_step_pre_hook(self._cool)
        return optimizer

    def _cool(self, optimizer: torch.optim.Optimizer, *_: object) -> None:
        """Set the rate from the step alone. A scheduler would carry its zero into a longer run."""
        updates = self.trainer.estimated_stepping_batches
        left = 1 - self.global_step / updates if updates > self.global_step else 1.0
        optimizer.param_groups[0]["lr"] = self.learning_rate * min(1.0, left / _COOLING)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        self._require_finite("gradient", torch.nn.utils.get_total_norm(gradients))
        limit = _CLIP if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def _require_finite(self, name: str, value: Tensor) -> None:
        require(
            value.isfinite(),
            f"The {name} of update {self.global_step + 1} is not finite, so training stops before "
            "it spoils the model. Check the data, or lower learning_rate.",
        )

    def setup(self, stage: str) -> None:
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = WholeCheckpoints()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint)


def compare(estimate: Tensor, x: Tensor) -> dict[str, Tensor]:
    """The scores from which the NMSE follows."""
    return {"error": (estimate - x).square().sum(-1), "energy": x.square().sum(-1)}
