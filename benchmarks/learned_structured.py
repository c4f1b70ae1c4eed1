"""The methods of UnrolledLasso on a cosine dictionary, a blur and Fourier samples."""

import torch

import torchvi as tv
from benchmarks import structured
from benchmarks.harness import parser, report, timed
from benchmarks.learned import nmse, train
from torchvi.layers import UnrolledLasso

METHODS = ("adaptive", "projsm", "cq", "alista", "lista", "fista", "ista")
# Each method's better of 0.03 and 0.1.
RATES = {"adaptive": 0.1, "projsm": 0.1, "cq": 0.03, "lista": 0.1, "fista": 0.1, "ista": 0.1}
UPDATES, BATCH, EXAMPLES, TESTS = 600, 64, 6000, 1000


def trained(A, method, rate, x, y):
    chosen = torch.randint(len(x), (UPDATES, BATCH), generator=torch.Generator().manual_seed(1))
    batches = ((x[rows], y[rows]) for rows in chosen)
    return train(UnrolledLasso(A, method=method), batches, UPDATES, rate)


@torch.no_grad()
def microseconds(recover, y):
    """The time for each signal, after a first call that factors A or loads the kernel."""
    recover(y)
    return f"{1e6 * timed(lambda: recover(y), repeats=5)[0] / len(y):.0f}"


def main():
    args = parser(__doc__).parse_args()
    generator, columns = torch.Generator().manual_seed(2), {}

    def draw(task, count, photographs):
        return [t.to(args.device) for t in task.draw(count, photographs, generator)]

    patches = structured.patches()
    tasks = {"blur": structured.blur(), "Fourier": structured.fourier(), "patches": patches}
    for name, task in tasks.items():
        x, y = draw(task, TESTS, structured.TEST_PHOTOGRAPHS)
        A = task.A.to(args.device)
        with torch.no_grad():
            columns[name] = {
                method: nmse(UnrolledLasso(A, method=method).to(args.device)(y), x)
                for method in METHODS
            }
    examples = draw(patches, EXAMPLES, structured.TRAINING_PHOTOGRAPHS)
    columns["patches, trained"] = {
        method: nmse(trained(A, method, rate, *examples)(y), x) for method, rate in RATES.items()
    }
    recoveries = {method: UnrolledLasso(A, method=method) for method in METHODS}
    recoveries["tv.lasso"] = lambda y: tv.lasso(A, y, penalty=0.1).x
    columns["patches"]["tv.lasso"] = "exact"
    columns["patches, µs each"] = {name: microseconds(f, y) for name, f in recoveries.items()}
    rows = [[f"`{m}`", *(column.get(m, "") for column in columns.values())] for m in recoveries]
    report("learned_structured", ["method", *columns], rows, args.write)


if __name__ == "__main__":
    main()
