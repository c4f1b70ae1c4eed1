"""The model that recovers whole images."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchvi._core.tensors import cast_like, require, widened
from torchvi.layers import UnrolledImaging
from torchvi.operators import MRI, Diagonal, LinearOperator
from torchvi.training.acquisitions import central_block
from torchvi.training.learner import Learner, compare

# The fraction of the measurements that is left out where there is no true image.
_LEFT_OUT = 0.2
# An image's squared error counts as at least this fraction of the batch's mean.
_LEAST_ERROR = 1e-3


class Acquisition(NamedTuple):
    """Measurements `(batch, m)`, their operator, and the true images if they are known."""

    y: Tensor
    A: LinearOperator
    x: Tensor | None = None
    """`(batch, H, W)`. If it is smaller than the grid of A, it is the middle of the image."""


class ImageRecovery(Learner):
    """Trains `UnrolledImaging(steps, method, prior)`, which is its `layer`.

    Its data is `Images`, or any loader of batches (y, A, x), or of (y, A) where no true image x is
    known. Then each update leaves out a fifth of the measurements, recovers the image from the
    rest, and scores how well that predicts the ones left out.

    Args:
        steps: the depth.
        method: "cq" or "projsm".
        prior: a module on `(batch, channels, H, W)`, in place of the default. A checkpoint holds
            its weights, so pass one of the same shape to `load_from_checkpoint`.
        learning_rate: Adam's. A large prior needs a lower one, such as 1e-3.

    Examples:
        >>> from torchvi.training import Images
        >>> y, A, x = Images("mri", size=32).draw(2, torch.Generator().manual_seed(0))
        >>> ImageRecovery(steps=3)(y, A).shape
        torch.Size([2, 32, 32])
    """

    def __init__(
        self,
        steps: int = 10,
        method: str = "cq",
        prior: nn.Module | None = None,
        learning_rate: float = 0.01,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters(ignore="prior")
        self.layer = UnrolledImaging(steps, method, prior)
        self._prior_name = None if prior is None else type(prior).__name__

    def forward(self, y: Tensor, A: LinearOperator) -> Tensor:
        return self.layer(y, A)

    def predict_step(self, batch: Sequence[Any]) -> Tensor:
        """The images of a batch (y, A). If it has an x too, they are cut to its size."""
        y, A, x = self._checked(batch)
        return self(y, A) if x is None else _middle(self(y, A), x.shape[-2:])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchvi"]["prior"] = self._prior_name

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        name = checkpoint["torchvi"].get("prior")
        require(
            name is None or self._prior_name is not None,
            f"The checkpoint holds the weights of a prior of the class {name}, but not its code. "
            f"Pass one of the same shape: load_from_checkpoint(path, prior={name}(...)).",
        )

    def _error(self, batch: Sequence[Any]) -> Tensor:
        """The geometric mean of the errors, so that a decibel counts alike for each image."""
        errors = self._scores(batch)["error"]
        floor = _LEAST_ERROR * errors.detach().mean() + torch.finfo(errors.dtype).tiny
        return (errors + floor).log().mean().exp()

    def _scores(self, batch: Sequence[Any]) -> dict[str, Tensor]:
        y, A, x = self._checked(batch)
        if x is not None:
            return compare(_middle(self(y, A), x.shape[-2:]).flatten(-2), x.flatten(-2))
        seed = 1 + self.global_step if self.training else 0
        shown, left_out = _split(A, y, torch.Generator().manual_seed(seed))
        predicted = A(self(torch.where(left_out, 0, y), shown).flatten(-2))
        # In units of the largest entry, since the squares of a scanner's numbers may underflow.
        unit = y.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
        return compare(left_out * predicted / unit, left_out * y / unit)

    def _checked(self, batch: object) -> Acquisition:
        parts = list(batch) if isinstance(batch, Sequence) else [batch]
        kinds = (Tensor, LinearOperator, Tensor | None)
        if len(parts) not in (2, 3) or not all(map(isinstance, parts, kinds)):
            raise TypeError(
                "A batch must be (y, A, x) or (y, A): measurements, an operator and true images. "
                f"But it holds {', '.join(type(part).__name__ for part in parts)}. Give a "
                "DataLoader a collate_fn that builds the operator."
            )
        y, A, x = Acquisition._make([*parts, None][:3])
        like = widened(self.layer.offsets["ridge"].new_empty(0))
        return Acquisition(
            cast_like(y, like), A.to(like), None if x is None else cast_like(x, like)
        )


def _middle(image: Tensor, size: Sequence[int]) -> Tensor:
    if len(size) != 2 or size[0] > image.shape[-2] or size[1] > image.shape[-1]:
        raise ValueError(
            f"The true images end in the shape {tuple(size)}, but A's images are "
            f"{tuple(image.shape[-2:])}. They must be (batch, H, W), and not flattened."
        )
    for dim in (-2, -1):
        image = image.narrow(dim, (image.shape[dim] - size[dim]) // 2, size[dim])
    return image


def _split(
    A: LinearOperator, y: Tensor, generator: torch.Generator
) -> tuple[LinearOperator, Tensor]:
    """The operator of the measurements that are shown, and which entries of y are left out."""
    if not isinstance(A, MRI):
        left_out = (torch.rand(A.shape[0], generator=generator) < _LEFT_OUT).to(y.device)
        return Diagonal(~left_out) @ A, left_out
    mask = A.mask.expand(*A.mask.shape[:-2], *A.grid)
    # A scan of whole lines loses whole lines, since a gap within one is too easy to fill.
    size = [1 if (mask == mask.narrow(dim, 0, 1)).all() else mask.shape[dim] for dim in (-2, -1)]
    size = list(A.grid) if size == [1, 1] else size
    chosen = (torch.rand(size, generator=generator) < _LEFT_OUT) & ~central_block(size)
    left_out = chosen.to(y.device) & (mask != 0)
    every_coil = left_out.flatten(-2).tile(A.shape[0] // A.shape[1])
    return MRI(mask * ~left_out, A.coils), every_coil
