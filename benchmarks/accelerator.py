"""Run the device tests and the benchmarks on this machine's accelerator, and write a report."""

import argparse
import platform
import subprocess
import sys
from pathlib import Path

import torch

import torchvi

REPORT = Path("outputs/gpu.md")
BENCHMARKS = (
    "routes",
    "layer_overhead",
    "compiled",
    "learned_structured",
    "lasso",
    "qp_layer",
    "projections",
)


def find_accelerator() -> torch.device | None:
    return torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None


def write_report(device: torch.device, commands: list[list[str]], path: Path) -> bool:
    """Run Python with each list of arguments. Returns whether every run passed."""
    name = torch.cuda.get_device_name() if device.type == "cuda" else device.type
    versions = f"torchvi {torchvi.__version__}, torch {torch.__version__}, {platform.platform()}"
    sections, passed = [f"# torchvi on {name}", versions], True
    path.parent.mkdir(parents=True, exist_ok=True)
    for arguments in commands:
        print(title := " ".join(["python", *arguments]), flush=True)
        run = subprocess.run(
            [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        passed &= run.returncode == 0
        outcome = "failed" if run.returncode else "passed"
        sections += [f"## `{title}`: {outcome}", f"```\n{run.stdout.decode(errors='replace')}```"]
        path.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"{'Everything passed' if passed else 'Something failed'}. The report is in {path}.")
    return passed


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--find", action="store_true", help="only say whether there is one")
    only_find, device = flags.parse_args().find, find_accelerator()
    if device is None:
        sys.exit(f"torch {torch.__version__} finds no accelerator here, so nothing was run.")
    if not only_find:
        tests = ["-m", "pytest", "-q", "-m", "gpu"]
        benchmarks = [["-m", f"benchmarks.{name}", "--device", device.type] for name in BENCHMARKS]
        sys.exit(not write_report(device, [tests, *benchmarks], REPORT))


if __name__ == "__main__":
    main()
