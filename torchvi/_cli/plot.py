"""The picture that `torchvi solve --plot` draws."""

import os
from pathlib import Path

import numpy as np
from torch import Tensor

from torchvi._core.atomic import whole_file
from torchvi._core.extras import require_extra
from torchvi._core.tensors import require_choice

SAMPLES_DRAWN = 3


def require_drawable(path: str) -> None:
    """Raise unless `draw` can write a file of this kind."""
    require_extra("--plot", "matplotlib")
    require_choice(Path(path).suffix.lower(), "the suffix of --plot", (".png", ".pdf", ".svg"))


def draw(path: str, y: Tensor, fitted: Tensor, x: Tensor, converged: Tensor) -> None:
    """Draw each sample's y and Ax beside its x. Complex entries are drawn by their modulus."""
    from matplotlib.figure import Figure

    figure = Figure((11, 0.5 + 2.2 * len(x)), layout="constrained")
    for k, (left, right) in enumerate(figure.subplots(len(x), 2, squeeze=False)):
        measured, fit, signal = (
            (v[k].abs() if v.is_complex() else v[k]).numpy(force=True) for v in (y, fitted, x)
        )
        left.plot(measured, ".", color="0.35", markersize=4, label="y")
        left.plot(fit, color="C1", linewidth=1, label="Ax")
        left.set_title(f"Sample {k + 1}" + ("" if converged[k] else ", not converged"), loc="left")
        (support,) = np.nonzero(signal)
        right.axhline(0, color="0.7", linewidth=0.8)
        right.vlines(support, 0, signal[support], color="C0")
        right.plot(support, signal[support], ".", color="C0")
        right.set_xlim(-1, len(signal))
        right.set_title(f"x: {len(support):,} of {len(signal):,} entries are not zero", loc="left")
    left.set_xlabel("Measurement")
    right.set_xlabel("Entry")
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper left", ncols=2)
    with whole_file(os.path.expanduser(path)) as partial:
        figure.savefig(partial, dpi=120)
