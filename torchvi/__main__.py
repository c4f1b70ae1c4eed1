"""The `torchvi` command."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec

_TRAIN_EXTRA = ("lightning", "jsonargparse", "docstring_parser", "typeshed_client")


def main(args: Sequence[str] | None = None) -> None:
    """Run `torchvi fit|validate|test|predict`, or say how to install what it needs."""
    if missing := [name for name in _TRAIN_EXTRA if find_spec(name) is None]:
        sys.exit(
            f"torchvi: the command needs the train extra, and {missing[0]} is not installed. "
            'In a clone of torchvi, run: pip install ".[train]"'
        )
    from torchvi._cli.train import run

    run(sys.argv[1:] if args is None else args)


if __name__ == "__main__":
    main()
