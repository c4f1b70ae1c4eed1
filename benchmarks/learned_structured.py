"""The methods of UnrolledLasso on a cosine dictionary, a blur and Fourier samples."""

import torch
from torch import nn

from benchmarks import structured
from benchmarks.harness import parser, report
from benchmarks.learned import nmse
from torchvi.layers import UnrolledLasso

METHODS = ("adaptive", "projsm", "cq", "alista", "lista", "fista", "ista")
# Each method's best of 0.01, 0.03 and 0.1.
RATES = {"adaptive": 0.1, "lista": 0.1, "fista": 0.1}
UPDATES, BATCH, EXAMPLES, TESTS = 600, 64, 6000, 1000


def trained(A, method, rate, x, y):
    layer, generator = UnrolledLasso(A, method=method), torch.Generator().manual_seed(1)
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
    for rows in torch.randint(len(x), (UPDATES, BATCH), generator=generator):
        optimiser.zero_grad()
        (layer(y[rows]) - x[rows]).square().sum().log().backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        decay.step()
    return layer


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
    rows = [[f"`{m}`", *(column.get(m, "") for column in columns.values())] for m in METHODS]
    report("learned_structured", ["method", *columns], rows, args.write)


if __name__ == "__main__":
    main()
