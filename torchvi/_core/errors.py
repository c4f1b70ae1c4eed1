"""The package's warning, and the wording that its messages share."""

import os
import sys
import warnings

import torch
from torch import Tensor

_OWN_FRAMES = (torch.__path__[0] + os.sep, os.path.dirname(os.path.dirname(__file__)) + os.sep)


class ConvergenceWarning(UserWarning):
    """Some samples of a solve, or of its backward pass, did not reach their tolerance.

    Examples:
        Make it an error in a block of code:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)
    """


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def name_samples(mask: Tensor, most: int = 8) -> str:
    """Say which samples a mask picks: "2 of 6 samples (1, 4)", or "the sample"."""
    if mask.ndim == 0:
        return "the sample"
    places = mask.nonzero()
    names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:most].tolist()]
    listed = ", ".join(names + ["…"] * (len(places) > most))
    return f"{len(places)} of {mask.numel()} samples ({listed})"
