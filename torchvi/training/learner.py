"""What every trained model shares: its loss, its optimiser, its metrics and its checkpoints."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from torchvi._core.tensors import require
from torchvi.training.checkpoints import WholeCheckpoints, require_format, stamp
from torchvi.training.cooldown import claim_rate, cool_down
from torchvi.training.untrained import warn_of_untrained

_HALF_WEIGHTS = ("16-true", "bf16-true")


class Learner(LightningModule):
    """Minimises the logarithm of a mean squared error, by Adam with clipped gradients.

    The logarithm keeps gradients of one size while the error falls by orders of magnitude. A
    subclass implements `_error` and `_scores`.
    """

    _checked_parameters = False
    _clip = 1.0
    """The limit on the gradient's norm, unless the trainer has its own. 0 means none."""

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
        if not self._checked_parameters:
            warn_of_untrained(self, own, self.trainer.optimizers)
            self._checked_parameters = True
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
            # A user's loader gives each process a part of the samples.
            sums = torch.stack([scores["error"].sum(), scores["energy"].sum()])
            error, energy = self.trainer.strategy.reduce(sums, reduce_op="mean")
            metrics[f"{stage}_nmse"] = 10 * (error / energy).log10()
        if "residual" in scores:
            metrics[f"{stage}_residual"] = scores["residual"].max()
        self.log_dict(metrics, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        claim_rate(optimizer)
        optimizer.register_load_state_dict_post_hook(claim_rate)
        optimizer.register_step_pre_hook(self._set_rate)
        return optimizer

    def _set_rate(self, optimizer: torch.optim.Optimizer, *_: object) -> None:
        cool_down(optimizer, self.trainer, self.learning_rate)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        # A gradient scaler overflows on purpose now and then, and skips that update.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            self._require_finite("gradient", torch.nn.utils.get_total_norm(gradients))
        limit = self._clip if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def _require_finite(self, name: str, value: Tensor) -> None:
        require(
            value.isfinite(),
            f"The {name} of update {self.global_step + 1} is not finite, so training stops before "
            "it spoils the model. Check the data, or lower learning_rate.",
        )

    def setup(self, stage: str) -> None:
        require(
            self.trainer.precision not in _HALF_WEIGHTS,
            f"precision is {self.trainer.precision!r}, which would round the matrices, the data "
            "and the learned parameters to three digits or fewer, far above the errors that a "
            "solver reaches. Use '32-true', or a mixed precision such as 'bf16-mixed'.",
        )
        self._checked_parameters = False
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = WholeCheckpoints()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        require_format(checkpoint)


def compare(estimate: Tensor, x: Tensor) -> dict[str, Tensor]:
    """The scores from which the NMSE follows."""
    return {"error": (estimate - x).abs().square().sum(-1), "energy": x.abs().square().sum(-1)}
