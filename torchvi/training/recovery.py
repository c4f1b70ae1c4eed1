"""Models that recover x from y = Ax + noise."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchvi._core.tensors import cast_like, require
from torchvi.auto.lasso import lasso
from torchvi.layers import UnrolledLasso
from torchvi.operators import Dense, LinearOperator
from torchvi.operators.convert import Matrix, as_operator
from torchvi.training.learner import Learner, compare
from torchvi.training.signals import Sample

Batch: TypeAlias = Sample | Sequence[Tensor]
"""Signals with the noise to measure them with, or a plain pair of signals and measurements."""

_FOLDS = 10


class Recovery(Learner):
    """A map from y to x, scored on pairs (x, y) or on a `Sample`, which it measures itself."""

    @property
    def _operator(self) -> LinearOperator:
        raise NotImplementedError

    @property
    def A(self) -> Tensor | LinearOperator:
        """A as it is now: a tensor `(m, n)` if it is dense, and otherwise the operator."""
        A = self._operator
        return A.to_dense().detach() if isinstance(A, Dense) else A

    def measure(self, batch: Batch) -> Tensor:
        """The measurements of a batch.

        Args:
            batch: a pair (x, y), or a batch of `SparseSignals`, which holds x and noise.

        Returns:
            The pair's y, or else Ax + std(Ax) · noise, `(batch, m)`.
        """
        if not isinstance(batch, Sample):
            _require_pair(batch, *self._operator.shape)
            return cast_like(batch[1], batch[1].real.new_empty(0).to(self.dtype))
        x, noise = batch
        if (shape := (noise.shape[-1], x.shape[-1])) != self._operator.shape:
            raise ValueError(
                f"The data is for a matrix of shape {shape}, but the model's has shape "
                f"{self._operator.shape}. Build the model from data.A, or set data.A = model.A."
            )
        clean = self._operator(x)
        return clean + clean.std(-1, correction=0, keepdim=True) * noise

    def predict_step(self, batch: Tensor | Batch) -> Tensor:
        """x̂, from y alone or from a batch that has it."""
        if isinstance(batch, Tensor):
            return self(batch)
        return self(batch[0] if len(batch) == 1 else self.measure(batch))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        # An operator is code as well as tensors, so loading asks for it again.
        A = self.A
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]["A"] = A if isinstance(A, Tensor) else None

    def _scores(self, batch: Batch) -> dict[str, Tensor]:
        return compare(self(self.measure(batch)), batch[0])


class SparseRecovery(Recovery):
    """Trains `UnrolledLasso(A, steps, method)`, which is its `layer`, on ‖x̂ − x‖².

    Its data is `SparseSignals`, or any loader of pairs (x, y) of signals and their measurements.

    Args:
        A: a real or complex matrix or operator, of shape `(m, n)`. The model keeps a copy. A
            checkpoint holds a dense A; pass any other again, as `load_from_checkpoint(path, A=A)`.
        steps: the depth.
        method: "adaptive", "projsm", "cq", "ista", "fista", "lista" or "alista".
        learn_matrix: whether to train A too, as the matrix that takes the measurements.
        learning_rate: Adam's.

    Examples:
        >>> from torchvi.operators import DCT, Mask
        >>> model = SparseRecovery(Mask(torch.arange(64) % 3 > 0) @ DCT(64).T, steps=8)
        >>> model(torch.ones(5, model.A.shape[0])).shape
        torch.Size([5, 64])
    """

    def __init__(
        self,
        A: Matrix,
        steps: int = 16,
        method: str = "adaptive",
        learn_matrix: bool = False,
        learning_rate: float = 0.03,
    ) -> None:
        super().__init__(learning_rate)
        self.save_hyperparameters(ignore="A")
        self.layer = UnrolledLasso(
            _own(A).requires_grad_(learn_matrix), steps, method, learn_matrix=learn_matrix
        )
        if method == "fista":
            # It learns long steps with momentum, on which a few signals diverge. Only the large
            # gradient of such a signal shortens them again, and clipping would mute it.
            self._clip = 0.0

    def forward(self, y: Tensor) -> Tensor:
        is_fitting = self._trainer is not None and self._trainer.training
        return self.layer(y, guard=not is_fitting)

    @property
    def _operator(self) -> LinearOperator:
        return self.layer.A

    def _error(self, batch: Batch) -> Tensor:
        require(
            isinstance(batch, Sample) or not self.hparams["learn_matrix"],
            "learn_matrix changes A, so it cannot train on pairs (x, y), whose y is already "
            "measured. Use SparseSignals(signals=FILE), or leave learn_matrix out.",
        )
        return self._scores(batch)["error"]


class LassoPenalty(Recovery):
    """Learns the λ of min ½‖Ax − y‖² + λ‖x‖₁ by cross-validation, with no use of the true x.

    Each update leaves out a tenth of the rows, solves to tolerance on the rest, and differentiates
    the error on the rows left out through the optimality condition.

    Args:
        A: a matrix of shape `(m, n)`. A sparse one or an operator is written out.
        penalty: the λ to start from. It must be below ‖Aᵀy‖∞, above which x is 0 whatever λ is.
        learning_rate: Adam's, for log λ.

    Examples:
        >>> LassoPenalty(torch.eye(2), penalty=0.5)(torch.tensor([2.0, 0.1])).detach()
        tensor([1.5000, 0.0000])
    """

    def __init__(self, A: Matrix, penalty: float = 0.1, learning_rate: float = 0.1) -> None:
        super().__init__(learning_rate)
        require(0 < penalty < math.inf, f"penalty must be a positive number, but got {penalty}.")
        self.save_hyperparameters(ignore="A")
        self.matrix = Dense(_own(A).to_dense().detach(), name="A")
        require(self.matrix.shape[0] > 1, "A must have at least 2 rows, to leave one out.")
        self.log_penalty = nn.Parameter(torch.tensor(math.log(penalty)))

    @property
    def penalty(self) -> Tensor:
        """λ, as it is now."""
        return self.log_penalty.exp()

    def forward(self, y: Tensor) -> Tensor:
        return lasso(self.matrix, y, penalty=self.penalty).x

    @property
    def _operator(self) -> LinearOperator:
        return self.matrix

    def _error(self, batch: Batch) -> Tensor:
        self.log("penalty", self.penalty, prog_bar=True, batch_size=1)
        A, y = self.matrix.to_dense(), self.measure(batch)
        folds = min(_FOLDS, len(A))
        out = torch.arange(len(A), device=A.device) % folds == self.global_step % folds
        if self.global_step == 0:
            self._require_gradient(Dense(A[~out]).adjoint(y[..., ~out]).abs().max())
        x = lasso(A[~out], y[..., ~out], penalty=self.penalty).x
        return (Dense(A[out])(x) - y[..., out]).abs().square().mean(-1)

    def _require_gradient(self, ceiling: Tensor) -> None:
        """Refuse to start at or above ‖Aᵀy‖∞. A batch of zeros says nothing about λ."""
        stuck = bool(0 < ceiling <= self.penalty)
        require(
            not self.trainer.strategy.reduce_boolean_decision(stuck, all=True),
            f"penalty is {self.penalty:.3g}, but ‖Aᵀy‖∞ is only {ceiling:.3g}, so every x is zero "
            f"and there is no gradient to learn from. Start lower, as at {ceiling / 100:.1g}.",
        )


def _require_pair(batch: object, rows: int, columns: int) -> None:
    parts = batch if isinstance(batch, Sequence) else [batch]
    got = [tuple(p.shape) if isinstance(p, Tensor) else type(p).__name__ for p in parts]
    require(
        len(got) == 2 and got == [(*got[0][:-1], columns), (*got[0][:-1], rows)],
        f"A batch must be a pair of tensors: signals x of shape (batch, {columns}), then their "
        f"measurements y of shape (batch, {rows}). But it holds {', '.join(map(str, got))}.",
    )


def _own(A: Matrix) -> LinearOperator:
    """A copy in the default dtype, so that loading a checkpoint cannot change the caller's A."""
    require(
        A is not None,
        "A is missing, as it is from the checkpoint of a model whose A is not a dense matrix. "
        "Pass the operator again: load_from_checkpoint(path, A=...).",
    )
    operator = as_operator(A.detach() if isinstance(A, Tensor) else A, "A", allow_complex=True)
    # Torch copies no tensor that has an autograd history, so their copies are made here.
    detached = {id(t): t.detach().clone() for t in operator.buffers() if t.requires_grad}
    return copy.deepcopy(operator, detached).to(torch.get_default_dtype())
