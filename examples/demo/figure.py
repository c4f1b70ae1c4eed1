"""The demo's one figure."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from examples.demo import mri, patches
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
def draw(scan: mri.Reconstructions, results: Results, photo: patches.Denoising, path: Path) -> None:
    figure = Figure(figsize=(12, 12.3), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.05, h_pad=0.04)
    top, middle, bottom = figure.subfigures(3, height_ratios=(5.5, 4.1, 2.7), hspace=0.03)
    _scan(top, scan)
    errors, *parameters = middle.subfigures(1, 3, width_ratios=(1.6, 1, 1))
    _errors(errors.subplots(), results)
    for panel, (name, schedule) in zip(parameters, results.schedules.items(), strict=True):
        _schedule(panel, name, schedule)
    signal, noisy, denoised = bottom.subplots(1, 3, width_ratios=(2.9, 1, 1))
    _signal(signal, results.signal, results.recovered)
    _picture(noisy, photo.noisy, f"Noisy: {mri.psnr(photo.noisy, photo.truth):.1f} dB")
    title = f"tv.lasso on patches: {mri.psnr(photo.denoised, photo.truth):.1f} dB"
    _picture(denoised, photo.denoised, title)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def _scan(panel: SubFigure, scan: mri.Reconstructions) -> None:
    title = f"An MRI slice from 1/{mri.ACCELERATION} of k-space, with {mri.COILS} simulated coils"
    panel.suptitle(title, x=0.004, ha="left", size=11, weight="bold")
    (truth, mask), *columns = panel.subplots(2, 1 + len(scan.pictures)).T
    _picture(truth, scan.truth, "true image")
    _picture(mask, scan.mask, "mask")
    for (above, below), (name, picture) in zip(columns, scan.pictures.items(), strict=True):
        _picture(above, picture, f"{name}: {mri.psnr(picture, scan.truth):.1f} dB")
        _picture(below, 5 * (picture - scan.truth).abs(), "error × 5", "magma")


def _picture(axes: Axes, picture: Tensor, title: str, colours: str = "gray") -> None:
    axes.imshow(picture, cmap=colours, vmin=0, vmax=1)
    axes.set_title(title, size=10, weight="normal")
    axes.set_axis_off()


def _errors(axes: Axes, results: Results) -> None:
    for name, curve in results.untrained.items():
        axes.plot(LAYERS, curve, "--", c=COLOURS[name], lw=1, label=f"{name}, untrained")
    for name, curve in results.trained.items():
        label = f"{name}, trained: {curve[-1]:.1f} dB".replace("-", "−")
        axes.plot(LAYERS, curve, "o-", c=COLOURS[name], label=label)
    axes.set(
        title="Sparse signals: test error by layer",
        xlabel="layer",
        xticks=TICKS,
        ylabel="NMSE (dB)",
    )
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
    axes.set(title="A test signal from 250 noisy measurements", xlabel="entry")
    axes.margins(x=0.01, y=0.1)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=2)
