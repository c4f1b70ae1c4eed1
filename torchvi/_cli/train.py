"""`torchvi fit|validate|test|predict`."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import rank_zero_only

from torchvi._cli.callbacks import WriteConfig, WriteImages, WritePredictions
from torchvi._cli.parser import Parser, peek, short_help, with_checked_configs
from torchvi._core.tensors import require, require_choice
from torchvi.training.allocations import Allocations
from torchvi.training.checkpoints import read_checkpoint
from torchvi.training.family import Family
from torchvi.training.images import Images
from torchvi.training.imaging import ImageRecovery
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
    "imaging": Task(ImageRecovery, Images),
}

_FIT_DEFAULTS = {"enable_model_summary": False}
_DEFAULT_LIMITS = {"max_steps": 900}
_DATA_SETTINGS = Family.CHECKPOINT_HYPER_PARAMS_KEY
_DATA_FILES = {"A": "the matrix"} | {
    k: f"the {k}" for k in ("signals", "images", "scans", "kernel")
}
# Lightning's advice that does not apply: logs go to CSV, and each run has a folder of its own.
_HARMLESS = ("Starting from v1.9.0, `tensorboardX`", "The dirpath has changed")


def run(args: Sequence[str]) -> None:
    """Run a command line. A fault in its settings or files is a `ValueError` or an `OSError`."""
    try:
        with warnings.catch_warnings():
            for message in _HARMLESS:
                warnings.filterwarnings("ignore", message)
            Command(with_checked_configs(list(args)))
    except MisconfigurationException as error:
        raise ValueError(error) from error


class Command(LightningCLI):
    """LightningCLI, with the classes chosen by `task` and the defaults taken from a checkpoint."""

    def __init__(self, args: list[str]) -> None:
        task, self.path = peek(args)
        self.checkpoint = read_checkpoint(self.path) if self.path else None
        if self.checkpoint is not None:
            saved = _settings_of(self.checkpoint)
            task = saved["task"]
            args = [args[0], "--config", yaml.safe_dump(saved), *args[1:]]
        require_choice(task, "task", tuple(TASKS))
        if "--help" in args or "-h" in args:
            print(short_help(args[0], task, TASKS[task], TASKS))
            sys.exit(0)
        self.task, self.args = task, ["--help" if arg == "--help-all" else arg for arg in args]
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
            help="What to learn: a sparse-recovery layer, the LASSO penalty, a solver's "
            "parameters, or an imaging layer. It decides the model and data options.",
        )
        objects = {"A", "solver", "prior"}
        parser.add_class_arguments(model, "model", skip=objects, instantiate=False)
        if model is LearnedSolver:
            about = "The name of a class in torchvi.solvers."
            parser.add_argument("--model.solver", type=str, default="ProjSM", help=about)
        parser.add_class_arguments(data, "data")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})
        if self.args[0] == "predict":
            about = "The file for the recovered signals: .npy, .npz, .pt, .mat, .h5 or .csv."
            about += " Images may also go to .png." if data is Images else ""
            parser.add_argument("--output", type=str, required=True, help=about)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(self.args)
        # Lightning would next let the checkpoint's settings overrule the user's, in silence.
        self.config[self.args[0]].ckpt_path = None

    def before_instantiate_classes(self) -> None:
        given = self.config[self.args[0]]
        given.ckpt_path = self.path
        if self.checkpoint is not None:
            _require_unchanged("task", given.task, self.task)

    def instantiate_classes(self) -> None:
        """Build everything, and read the user's files, before the trainer starts."""
        self.config_init = self.parser.instantiate(self.config)
        given = self.config_init[self.args[0]]
        self.datamodule, arguments = given.data, given.model.as_dict()
        if self.subcommand == "predict":
            require(self.checkpoint is not None, "predict needs a model. Pass --ckpt_path FILE.")
            require(self.task != "solver", "predict recovers signals. Call a solver from Python.")
        if isinstance(self.datamodule, SparseSignals):
            require(
                self.subcommand == "predict" or self.datamodule.measurements is None,
                f"data.measurements is only for predict: {self.subcommand} measures the signals "
                "itself, with A. Leave it out, or pass --data.measurements null. To recover x "
                "from it with no training, use torchvi solve.",
            )
            if self.checkpoint is not None:
                _adopt_matrix(self.datamodule, self.checkpoint, self.args[0])
            arguments["A"] = self.datamodule.A
        elif isinstance(self.datamodule, Images):
            require(
                self.subcommand == "predict" or self.datamodule.measurements is None,
                f"data.measurements is only for predict. To {self.subcommand} on measurements "
                "that have no true images, pass them as --data.scans.",
            )
        self.model = TASKS[self.task].model(**arguments)
        if self.checkpoint is not None:
            for key, saved in self.checkpoint["hyper_parameters"].items():
                if key not in ("A", "learning_rate"):
                    _require_unchanged(f"model.{key}", self.model.hparams[key], saved)
        self.datamodule.setup(self.subcommand)
        self.trainer = self.instantiate_trainer(
            callbacks=self._callbacks(given), **self._limits(given.trainer)
        )

    def _limits(self, trainer: Any) -> dict[str, Any]:
        """When to stop, if the user has not said. A limit of ours would cut theirs short."""
        if trainer.max_steps != -1 or trainer.max_epochs is not None:
            return {}
        return self.checkpoint["torchvi"]["trainer"] if self.checkpoint else _DEFAULT_LIMITS

    def _callbacks(self, given: Any) -> list[Callback]:
        theirs = given.trainer.callbacks or []
        callbacks = list(theirs) if isinstance(theirs, list) else [theirs]
        if self.subcommand == "predict":
            inputs = [("the checkpoint", self.path), ("the measurements", given.data.measurements)]
            for settings in (given.data.hparams, (self.checkpoint or {})[_DATA_SETTINGS]):
                inputs += [(what, settings.get(key)) for key, what in _DATA_FILES.items()]
            if isinstance(given.data, Images):
                callbacks.append(WriteImages(given.output, inputs, given.data.prediction_shapes()))
            else:
                callbacks.append(WritePredictions(given.output, inputs))
        last = ModelCheckpoint(filename="last", save_on_train_epoch_end=True)
        # One with the same key also saves every epoch, and Lightning would refuse the two.
        if given.trainer.enable_checkpointing is not False and not any(
            other.state_key == last.state_key for other in callbacks
        ):
            callbacks.append(last)
        return callbacks

    def before_fit(self) -> None:
        data = self.datamodule.hparams
        if self.checkpoint is None and data.get("signals") and not data["A"]:
            _note(
                "data.A is not given, so a random matrix measures the signals, and the model will "
                "fit no other. Pass --data.A FILE, or take your measurements with "
                f"{type(self.model).__name__}.load_from_checkpoint(path).A."
            )

    def before_validate(self) -> None:
        if self.checkpoint is None:
            _note("this model is untrained. To score a trained one, pass --ckpt_path FILE.")

    before_test = before_validate

    def after_fit(self) -> None:
        if self.checkpoint and self.trainer.global_step == self.checkpoint["global_step"]:
            _note("this run was already finished. Raise --trainer.max_steps to extend it.")
        for callback in self.trainer.checkpoint_callbacks:
            if (path := getattr(callback, "best_model_path", None)) and self.trainer.is_global_zero:
                print(f"Checkpoint: {path}")

    def after_predict(self) -> None:
        if self.trainer.is_global_zero and self.task != "imaging":
            print(f"Signals: {self.config.predict.output}")


@rank_zero_only
def _note(message: str) -> None:
    print(f"torchvi: {message}", file=sys.stderr)


def _require_unchanged(key: str, given: object, saved: object) -> None:
    require(given == saved, f"{key} is {given!r}, but the checkpoint has {saved!r}. Leave it out.")


def _settings_of(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The config of the run that wrote a checkpoint, without its limits and the file of its A."""
    header, model = checkpoint["torchvi"], checkpoint["hyper_parameters"]
    classes = [header["model"], header["data"]]
    task = next((k for k, task in TASKS.items() if [c.__name__ for c in task] == classes), None)
    needs_objects = header.get("prior") or any(model.get(k, "") is None for k in ("solver", "A"))
    require(
        task is not None and not needs_objects,
        f"ckpt_path: this {header['model']} was trained in Python, with data, a solver, a prior or "
        "an operator that the command cannot rebuild. Load it with load_from_checkpoint.",
    )
    return {
        "task": task,
        "model": {key: value for key, value in model.items() if key != "A"},
        "data": {key: value for key, value in checkpoint[_DATA_SETTINGS].items() if key != "A"},
    }


def _adopt_matrix(data: SparseSignals, checkpoint: dict[str, Any], command: str) -> None:
    """Give the data the checkpoint's A, whose file may be gone. Refuse to be told of another."""
    model, saved = checkpoint["hyper_parameters"], checkpoint[_DATA_SETTINGS]
    A, file = model["A"], data.hparams["A"]
    learned = model.get("learn_matrix", False)
    # A run's own command names the file that a learned A started from.
    is_start = learned and file == saved["A"] and command != "predict"
    if file is not None and not is_start:
        require(
            torch.equal(data.A.to(A.dtype), A),
            f"data.A: {file} holds another matrix than the checkpoint's"
            f"{', which was learned' if learned else ''}. The model fits only its own: leave "
            "data.A out if that took the measurements, or else train a new model.",
        )
    for key, size in zip(("rows", "columns"), A.shape, strict=True):
        _require_unchanged(f"data.{key}", data.hparams[key] or size, size)
    data.A, data.hparams["A"] = A.float(), file or saved["A"]
