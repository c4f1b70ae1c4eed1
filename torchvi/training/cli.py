"""`torchvi fit|validate|test|predict`."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import torch
import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchvi._core.tensors import require, require_choice
from torchvi.training.allocations import Allocations
from torchvi.training.callbacks import WriteConfig, WritePredictions
from torchvi.training.checkpoints import read_checkpoint
from torchvi.training.family import Family
from torchvi.training.learned_solver import LearnedSolver
from torchvi.training.learner import Learner
from torchvi.training.recovery import LassoPenalty, SparseRecovery
from torchvi.training.signals import SparseSignals


class Task(NamedTuple):
    model: type[Learner]
    data: type[Family]


TASKS = {
    "recovery": Task(SparseRecovery, SparseSignals),
    "penalty": Task(LassoPenalty, SparseSignals),
    "solver": Task(LearnedSolver, Allocations),
}

_FIT_DEFAULTS = {"max_steps": 900, "enable_model_summary": False}
_DATA_SETTINGS = Family.CHECKPOINT_HYPER_PARAMS_KEY
# Lightning's advice that does not apply: logs go to CSV, and each run has a folder of its own.
_HARMLESS = ("Starting from v1.9.0, `tensorboardX`", "The dirpath has changed")


def run(args: Sequence[str]) -> None:
    """Run a command line. A fault in its settings or files ends it with one line."""
    try:
        with warnings.catch_warnings():
            for message in _HARMLESS:
                warnings.filterwarnings("ignore", message)
            Command(list(args))
    except (ValueError, OSError, MisconfigurationException) as error:
        sys.exit(f"torchvi: {' '.join(str(error).split())}")


class Parser(LightningArgumentParser):
    """Takes whole keys only, and raises its errors, which a page of usage would bury."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See --help.") from ex


class Command(LightningCLI):
    """LightningCLI, with the classes chosen by `task` and the defaults taken from a checkpoint."""

    def __init__(self, args: list[str]) -> None:
        if args[:1] not in (["-h"], ["--help"]):
            require_choice(" ".join(args[:1]), "the first argument", tuple(self.subcommands()))
        task, self.path = _peek(args)
        self.checkpoint = read_checkpoint(self.path) if self.path else None
        self.saved: dict[str, Any] = {}
        if self.checkpoint is not None:
            self.saved = _settings_of(self.checkpoint)
            task = self.saved["task"]
            args = [args[0], "--config", yaml.safe_dump(self.saved), *args[1:]]
        require_choice(task, "task", tuple(TASKS))
        self.task, self.args = task, args
        super().__init__(
            *TASKS[task],
            save_config_callback=WriteConfig if args[0] == "fit" else None,
            save_config_kwargs={"save_to_log_dir": False},
            trainer_defaults=_FIT_DEFAULTS if args[0] == "fit" else {"logger": False},
            seed_everything_default=False,
            parser_kwargs={"prog": "torchvi", "description": "Train and use learned solvers."},
            parser_class=Parser,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        model, data = TASKS[self.task]
        parser.add_argument(
            "--task",
            choices=list(TASKS),
            default=self.task,
            help="What to learn: a sparse-recovery layer, the LASSO penalty, or a solver's "
            "parameters. It decides the model and data options.",
        )
        parser.add_class_arguments(model, "model", skip={"A", "solver"}, instantiate=False)
        if model is LearnedSolver:
            about = "The name of a class in torchvi.solvers."
            parser.add_argument("--model.solver", type=str, default="ProjSM", help=about)
        parser.add_class_arguments(data, "data")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})
        if self.args[0] == "predict":
            about = "The file for the recovered signals: .npy, .npz, .pt, .mat or .csv."
            parser.add_argument("--output", type=str, required=True, help=about)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self.args)

    def _parse_ckpt_path(self) -> None:
        """Refuse what contradicts the checkpoint, where Lightning would silently overrule it."""
        if self.checkpoint is None:
            return
        given = self.config[self.args[0]]
        given.ckpt_path = self.path  # Or a later config's `ckpt_path: null` would drop the weights.
        fixed = {f"model.{key}": value for key, value in self.saved["model"].items()}
        for key, value in {"task": self.task, **fixed}.items():
            require(
                given[key] == value,
                f"{key} is {given[key]!r}, but the checkpoint has {value!r}. Leave it out.",
            )

    def instantiate_classes(self) -> None:
        """Build everything, and read the user's files, before the trainer starts."""
        self.config_init = self.parser.instantiate(self.config)
        given = self.config_init[self.args[0]]
        self.datamodule, arguments = given.data, given.model.as_dict()
        if self.subcommand == "predict":
            require(self.checkpoint is not None, "predict needs a model. Pass --ckpt_path FILE.")
            require(self.task != "solver", "predict recovers signals. Call a solver from Python.")
        if isinstance(self.datamodule, SparseSignals):
            if self.checkpoint is not None:
                _adopt_matrix(self.datamodule, self.checkpoint)
            arguments["A"] = self.datamodule.A
        self.model = TASKS[self.task].model(**arguments)
        self.datamodule.setup(self.subcommand)
        self.trainer = self.instantiate_trainer(callbacks=self._callbacks(given))

    def _callbacks(self, given: Any) -> list[Callback]:
        theirs = given.trainer.callbacks or []
        callbacks = list(theirs) if isinstance(theirs, list) else [theirs]
        if self.subcommand == "predict":
            callbacks.append(WritePredictions(given.output))
        if given.trainer.enable_checkpointing is not False and not any(
            isinstance(callback, ModelCheckpoint) for callback in callbacks
        ):
            callbacks.append(ModelCheckpoint(filename="last", save_on_train_epoch_end=True))
        return callbacks

    def after_fit(self) -> None:
        path = getattr(self.trainer.checkpoint_callback, "best_model_path", None)
        if path and self.trainer.is_global_zero:
            print(f"Checkpoint: {path}")

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            print(f"Signals: {self.config.predict.output}")


def _peek(args: list[str]) -> tuple[str, str | None]:
    """The task and the checkpoint, which decide what the parser takes. Faults are left to it."""
    flags = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    flags.add_argument("-c", "--config", action="append", default=[])
    flags.add_argument("--task", default=argparse.SUPPRESS)
    flags.add_argument("--ckpt_path", default=argparse.SUPPRESS)
    found: dict[str, Any] = {}
    with suppress(argparse.ArgumentError):
        given = vars(flags.parse_known_args(args)[0])
        for path in given["config"]:
            with suppress(OSError, ValueError, TypeError, yaml.YAMLError):
                found.update(yaml.safe_load(Path(path).expanduser().read_bytes()))
        found.update(given)
    return found.get("task", "recovery"), found.get("ckpt_path")


def _settings_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The config of the run that wrote a checkpoint."""
    header, model = checkpoint["torchvi"], checkpoint["hyper_parameters"]
    classes = [header["model"], header["data"]]
    task = next((k for k, task in TASKS.items() if [c.__name__ for c in task] == classes), None)
    require(
        task is not None and model.get("solver", "") is not None,
        f"ckpt_path: this {header['model']} was trained in Python, on data or with a solver that "
        "the command cannot rebuild. Load it with load_from_checkpoint.",
    )
    return {
        "task": task,
        "model": {key: value for key, value in model.items() if key != "A"},
        "data": checkpoint[_DATA_SETTINGS],
        "trainer": header["trainer"],
    }


def _adopt_matrix(data: SparseSignals, checkpoint: dict[str, Any]) -> None:
    """Give the data the checkpoint's A, whose file may be gone. Refuse to be told of another."""
    A, saved = checkpoint["hyper_parameters"]["A"].float(), checkpoint[_DATA_SETTINGS]
    if any(data.hparams[key] not in (None, saved[key]) for key in ("A", "rows", "columns")):
        require(
            data.A.shape == A.shape and (data.hparams["A"] is None or torch.equal(data.A, A)),
            "data.A, data.rows or data.columns describes another matrix than the checkpoint's, "
            f"of shape {tuple(A.shape)}. Leave them out.",
        )
    data.A = A
