"""python -m benchmarks.speed --workloads FOLDER [CASE ...]"""

import argparse
import asyncio
from pathlib import Path

from async_topk._search.models import load_model
from benchmarks.speed import in_process, over_http
from benchmarks.workloads import load_workload

ON_WORKLOADS = {
    "trips": (in_process.round_trips, ["mslr20", "scifact"]),
    "rounds": (over_http.flat_latency, ["scifact", "mslr20"]),
    "latency": (over_http.priced_latency, ["scifact"]),
    "latency-paper": (over_http.priced_latency_of_the_paper, ["scifact"]),
    "first": (in_process.first_query, ["scifact"]),
    "model": (in_process.model_cpu, ["mslr136"]),
    "throughput": (over_http.shared_cap, ["scifact"]),
    "hedging": (over_http.stalls, ["scifact"]),
    "overhead": (over_http.no_latency, ["scifact"]),
}
ON_RANDOM_DATA = {
    "cpu": in_process.client_cpu,
    "blocking": in_process.blocking,
    "hold": in_process.holds,
    "hold-exact": in_process.holds_of_exact_strategies,
    "scale": in_process.scale,
    "memory": in_process.long_life,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures async-topk against a bare asyncio.gather.")
    known = [*ON_WORKLOADS, *ON_RANDOM_DATA]
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(known)} (all)")
    parser.add_argument("--workloads", type=Path, help="a folder that holds scifact/, mslr20/ and mslr136/")
    arguments = parser.parse_args()
    cases = arguments.cases or known
    for case in cases:
        if case not in known:
            parser.error(f"there is no case {case!r}")
        if case in ON_WORKLOADS and arguments.workloads is None:
            parser.error(f"the case {case!r} needs --workloads")
    for case in cases:
        if case in ON_RANDOM_DATA:
            asyncio.run(ON_RANDOM_DATA[case]())
        else:
            run, names = ON_WORKLOADS[case]
            for name in names:
                folder = arguments.workloads / name
                score = load_model(folder / "lightgbm.txt") if case == "model" else None
                asyncio.run(run(load_workload(folder, score)))


if __name__ == "__main__":
    main()
