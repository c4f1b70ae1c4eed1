"""Packages that only an extra brings."""

from importlib.util import find_spec


def require_extra(purpose: str, *packages: str) -> None:
    """Raise `ModuleNotFoundError`, with the install command, unless all `packages` are there."""
    for package in packages:
        if find_spec(package) is None:
            raise ModuleNotFoundError(
                f"{purpose} needs the train extra, and {package} is not installed. "
                'In a clone of torchvi, run: pip install ".[train]"',
                name=package,
            )
