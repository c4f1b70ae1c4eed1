"""Draw the ratios in the manual's tables as one picture: python -m benchmarks.summary."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks import harness


def number(cell):
    return float(re.match(r"[\d.]+", cell)[0])


def against_fastest(rows, subject):
    """Each work's ratio to its fastest peer, from rows of work, solver, time and ratio."""
    ratios, work = {}, None
    for title, solver, _, ratio, *_ in rows:
        work = title or work
        if not solver.startswith("torchvi"):
            ratios.setdefault(work, []).append((number(ratio), re.split(r",| \(", solver)[0]))
    return [(f"{subject}: {work}", *min(peers)) for work, peers in ratios.items()]


def main():
    args = harness.parser(__doc__).parse_args()
    bars = [
        *against_fastest(harness.recorded("lasso"), "LASSO"),
        *against_fastest(harness.recorded("qp_layer"), "QP with backward"),
        *(
            (f"Traffic: {network}", number(ratio), "AequilibraE")
            for network, _, _, ratio, _ in harness.recorded("traffic-public")
        ),
    ]
    names, ratios, peers = zip(*bars[::-1], strict=True)
    figure, axis = plt.subplots(figsize=(9, 3.8), layout="constrained")
    colours = ["tab:blue" if ratio > 1 else "tab:orange" for ratio in ratios]
    axis.barh(names, [ratio - 1 for ratio in ratios], left=1, color=colours)
    for row, (ratio, peer) in enumerate(zip(ratios, peers, strict=True)):
        label = f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 1 else 2}f} × {peer}"
        axis.text(1.1 * max(ratio, 1), row, label, va="center")
    axis.axvline(1, color="black", linewidth=0.8)
    axis.set(xscale="log", xlim=(min(ratios) / 2, 12 * max(ratios)))
    axis.set_xlabel("The fastest peer's time over torchvi's")
    axis.spines[["top", "right"]].set_visible(False)
    folder = harness.DOCS / "images" if args.write else Path("outputs")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "speed.png", dpi=100)
    print(f"Wrote {folder / 'speed.png'}")


if __name__ == "__main__":
    main()
