"""Choosing the subcommand, and ending a failed one with a line and not a traceback."""

import logging
import sys
from collections.abc import Sequence

from torchvi import __version__
from torchvi._cli import solve
from torchvi._core.extras import require_extra
from torchvi._core.tensors import require_choice

_TRAINING = ("fit", "validate", "test", "predict")
_TRAINING_NEEDS = ("lightning", "jsonargparse", "docstring_parser", "typeshed_client")
_INTERRUPTED = 130

_HELP = """\
usage: torchvi {solve,fit,validate,test,predict} [options]

Recover sparse signals from your own files, and train solvers that do it in a few steps.

  solve     Recover x from A and y by the LASSO. It needs no training.
              torchvi solve --A A.csv --y y.csv --penalty 0.1 --output x.csv
  fit       Train a model, and print the path of its checkpoint.
              torchvi fit --data.A A.npy --data.signals x.npy
  validate  Score a model on the validation data.
              torchvi validate --ckpt_path last.ckpt
  test      Score a model on the test data.
              torchvi test --ckpt_path last.ckpt --data.snr 20
  predict   Recover signals from measurements with a trained model.
              torchvi predict --ckpt_path last.ckpt --data.measurements y.npy --output x.npy

All but solve need the train extra. `torchvi SUBCOMMAND --help` lists a subcommand's options, and
`torchvi --version` prints the version."""


def main(args: Sequence[str] | None = None) -> None:
    """Run a command line."""
    command, *rest = (sys.argv[1:] if args is None else args) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"torchvi {__version__}" if command == "--version" else _HELP)
        sys.exit(0)
    # The library logs what takes long, such as compiling a kernel for the first time.
    logger, notes = logging.getLogger("torchvi"), logging.StreamHandler()
    notes.setFormatter(logging.Formatter("torchvi: %(message)s"))
    logger.setLevel(logging.WARNING if "--no-progress" in rest else logging.INFO)
    logger.addHandler(notes)
    try:
        require_choice(command, "the first argument", (*_TRAINING, "solve"))
        if command == "solve":
            solve.run(rest)
        else:
            require_extra(command, *_TRAINING_NEEDS)
            from torchvi._cli import train

            train.run([command, *rest])
    except (ValueError, OSError, ModuleNotFoundError) as error:
        sys.exit(f"torchvi: {' '.join(str(error).split())}")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    finally:
        logger.removeHandler(notes)
        logger.setLevel(logging.NOTSET)
