"""Cascade on each workload: `python -m benchmarks.cascade FOLDER`."""

import sys
import time

from async_topk import Cascade, evaluate
from benchmarks.workloads import load_workloads


def main(folder: str) -> None:
    print("| Workload | Curve at 0.85 | at 0.95 | at 0.99 | Fitted for 0.95: cost | recall | CPU to fit |")
    print("|---|---|---|---|---|---|---|")
    for name, attributes, train, test, *_ in load_workloads(folder):
        started = time.process_time()
        cascade = Cascade.fit(train, attributes)
        seconds = time.process_time() - started
        report = evaluate(cascade, test, attributes)["Cascade"]
        figures = [*map(report.cost_at, (0.85, 0.95, 0.99)), report.cost_fraction.mean, report.recall.mean]
        print(f"| `{name}` |", *(f"{figure:.3f} |" for figure in figures), f"{seconds:.1f} s |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
