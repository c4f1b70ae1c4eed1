"""Lightning's trainer, with one progress bar for the whole run."""

from lightning.pytorch import Callback, Trainer
from tqdm import tqdm

from torchvi.training import SparseRecovery, SparseSignals


class Progress(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        self.bar.set_postfix(loss=f"{trainer.callback_metrics['loss']:.2f}", refresh=False)
        self.bar.update()


def fit(name: str, model: SparseRecovery, data: SparseSignals, updates: int) -> None:
    """Train `model` in place."""
    with tqdm(desc=f"Training {name:<8}", total=updates, ncols=90) as bar:
        Trainer(
            accelerator="cpu",
            max_steps=updates,
            limit_val_batches=0,
            callbacks=Progress(bar),
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        ).fit(model, data)
