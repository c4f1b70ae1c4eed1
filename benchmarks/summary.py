"""Draw the ratios in the manual's tables as one picture: python -m benchmarks.summary."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks import harness

QP_PEERS = ("Moreau", "Moreau", "proxsuite", "qpth")  # In the order of the table's columns.


def number(cell):
    return float(re.search(r"\d[\d.]*", cell.replace(",", ""))[0])


def programs():
    """Each row of the table of QP layers, with its fastest peer that is accurate enough."""
    for work, _, *times, ratio, _ in harness.recorded("qp_layer"):
        pairs = zip(times, QP_PEERS, strict=True)
        _, peer = min((number(cell), name) for cell, name in pairs if "missed" not in cell)
        yield f"QP with backward: {work}", number(ratio), peer


def main():
    args = harness.parser(__doc__).parse_args()
    bars = [
        *(
            (f"LASSO: {work.replace('`', '')}", number(ratio), peer)
            for work, _, peer, _, ratio, *_ in harness.recorded("lasso")
        ),
        *programs(),
        *(
            (f"VI: {work}", number(ratio), "plain Newton")
            for work, *_, ratio in harness.recorded("newton")
            if ratio
        ),
        *(
            (f"Traffic: {network}", number(ratio), "Frank–Wolfe (AequilibraE)")
            for network, _, _, ratio, _ in harness.recorded("traffic-public")
        ),
    ]
    names, ratios, peers = zip(*bars[::-1], strict=True)
    figure, axis = plt.subplots(figsize=(10, 0.24 * len(bars) + 0.7), layout="constrained")
    colours = ["tab:blue" if ratio > 1 else "tab:orange" for ratio in ratios]
    axis.barh(range(len(bars)), [ratio - 1 for ratio in ratios], left=1, color=colours)
    for row, (ratio, peer) in enumerate(zip(ratios, peers, strict=True)):
        label = f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 1 else 2}f} × {peer}"
        axis.text(1.1 * max(ratio, 1), row, label, va="center")
    axis.set_yticks(range(len(bars)), names)
    axis.margins(y=0.01)
    axis.axvline(1, color="black", linewidth=0.8)
    axis.set(xscale="log", xlim=(min(ratios) / 2, 100 * max(ratios)))
    axis.set_xlabel("The fastest peer's time over torchvi's")
    axis.spines[["top", "right"]].set_visible(False)
    folder = harness.DOCS / "images" if args.write else Path("outputs")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "speed.png", dpi=85)
    print(f"Wrote {folder / 'speed.png'}")


if __name__ == "__main__":
    main()
