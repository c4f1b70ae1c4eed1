"""Lightning's trainer, with one progress bar for the whole run."""

import sys

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from tqdm import tqdm

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


class Progress(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        self.bar.set_postfix(loss=f"{trainer.callback_metrics['loss']:.2f}", refresh=False)
        self.bar.update()


def fit(name: str, model: LightningModule, data: LightningDataModule, updates: int) -> None:
    """Train `model` in place, and leave it on the CPU. Only a terminal gets a progress bar."""
    is_terminal = sys.stdout.isatty() and sys.stderr.isatty()
    if not is_terminal:
        print(f"Training {name} for {updates} updates.", flush=True)
    with tqdm(desc=f"Training {name:<9}", total=updates, ncols=90, disable=not is_terminal) as bar:
        Trainer(
            accelerator=DEVICE,
            devices=1,
            max_steps=updates,
            limit_val_batches=0,
            callbacks=Progress(bar),
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        ).fit(model, data)
