"""The demo's one figure."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from examples.demo.mri import psnr
from examples.demo.sparse import STEPS, Results

LAYERS = range(1, STEPS + 1)
COLOURS = {"ProjSM": "#0b63b5", "CQ": "#d9620f", "FISTA": "#7f7f7f"}
SHADES = ("#0b63b5", "#d9620f", "#1b8f6a", "#9a4fb0", "#7f7f7f", "#c2a100")
SYMBOLS = {"beta": "β", "gamma": "γ"}
STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "grid.alpha": 0.25,
    "lines.markersize": 3.5,
}


@rc_context(STYLE)
def draw(results: Results, truth: Tensor, pictures: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(12, 9.9), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
    top, middle, bottom = figure.subfigures(3, height_ratios=(4.2, 2.1, 3.3), hspace=0.03)
    errors, *parameters = top.subplots(1, 3, width_ratios=(1.35, 1, 1))
    _errors(errors, results)
    for axes, (name, schedule) in zip(parameters, results.schedules.items(), strict=True):
        _schedule(axes, name, schedule)
    _signal(middle.subplots(), results.signal, results.recovered)

    titled = {f"{name}: {psnr(p, truth):.1f} dB": p for name, p in pictures.items()}
    titled = {"MRI slice": truth, **titled}
    for axes, (title, picture) in zip(bottom.subplots(1, 4), titled.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def _errors(axes: Axes, results: Results) -> None:
    for name, colour in COLOURS.items():
        if (curve := results.trained.get(name)) is not None:
            axes.plot(LAYERS, curve, "o-", c=colour, label=f"{name}, trained")
        axes.plot(LAYERS, results.untrained[name], "--", c=colour, lw=1, label=f"{name}, untrained")
    axes.set(title="Test error by layer", ylabel="NMSE (dB)")
    _by_layer(axes)


def _schedule(axes: Axes, name: str, schedule: dict[str, Tensor]) -> None:
    for (key, values), colour in zip(schedule.items(), SHADES, strict=False):
        axes.semilogy(LAYERS, values, "o-", c=colour, lw=1.2, label=SYMBOLS.get(key, key))
    axes.set_title(f"What {name} learned")
    _by_layer(axes)


def _by_layer(axes: Axes) -> None:
    axes.set(xlabel="layer", xticks=[1, 4, 8, 12, 16])
    axes.grid()
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3, columnspacing=1)


def _signal(axes: Axes, signal: Tensor, recovered: Tensor) -> None:
    support = signal.nonzero()[:, 0]
    axes.vlines(support, 0, signal[support], color="0.75", lw=1)
    axes.plot(support, signal[support], "o", ms=7, mfc="none", c="0.3", label="true nonzero")
    axes.plot(recovered, ".", ms=4, c=COLOURS["ProjSM"], label="trained ProjSM")
    axes.set(title="A test signal, recovered from 250 noisy measurements", xlabel="entry")
    axes.margins(x=0.01, y=0.1)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=2)
