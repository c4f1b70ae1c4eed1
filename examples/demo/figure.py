"""The demo's one figure."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from examples.demo.mri import psnr
from examples.demo.sparse import STEPS, Results

LAYERS = range(1, STEPS + 1)
TICKS = (1, 4, 8, 12, 16)
COLOURS = {"ProjSM": "#0b63b5", "CQ": "#d9620f", "FISTA": "#7f7f7f"}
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
    figure = Figure(figsize=(12, 9.7), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.05)
    top, middle, bottom = figure.subfigures(3, height_ratios=(4.2, 2.1, 3.3), hspace=0.03)
    errors, *parameters = top.subfigures(1, 3, width_ratios=(1.6, 1, 1))
    _errors(errors.subplots(), results)
    for panel, (name, schedule) in zip(parameters, results.schedules.items(), strict=True):
        _schedule(panel, name, schedule)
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
    for name, curve in results.untrained.items():
        axes.plot(LAYERS, curve, "--", c=COLOURS[name], lw=1, label=f"{name}, untrained")
    for name, curve in results.trained.items():
        label = f"{name}, trained: {curve[-1]:.1f} dB".replace("-", "−")
        axes.plot(LAYERS, curve, "o-", c=COLOURS[name], label=label)
    axes.set(title="Test error by layer", xlabel="layer", xticks=TICKS, ylabel="NMSE (dB)")
    axes.legend(loc="lower left")
    axes.grid()


def _schedule(panel: SubFigure, name: str, schedule: dict[str, Tensor]) -> None:
    strips = panel.subplots(len(schedule), sharex=True)
    for axes, (key, values) in zip(strips, schedule.items(), strict=True):
        axes.plot(LAYERS, values, "o-", c=COLOURS[name], lw=1)
        axes.fill_between(LAYERS, values, color=COLOURS[name], alpha=0.12, lw=0)
        axes.set(ylabel=SYMBOLS.get(key, key), ylim=(0, 1.15 * values.max()))
        axes.tick_params("y", labelsize=8)
    strips[0].set_title(f"What {name} learned")
    strips[-1].set(xlabel="layer", xticks=TICKS)
    panel.align_ylabels()


def _signal(axes: Axes, signal: Tensor, recovered: Tensor) -> None:
    support = signal.nonzero()[:, 0]
    axes.vlines(support, 0, signal[support], color="0.75", lw=1)
    axes.plot(support, signal[support], "o", ms=7, mfc="none", c="0.3", label="true nonzero")
    axes.plot(recovered, ".", ms=4, c=COLOURS["ProjSM"], label="trained ProjSM")
    axes.set(title="A test signal, recovered from 250 noisy measurements", xlabel="entry")
    axes.margins(x=0.01, y=0.1)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=2)
