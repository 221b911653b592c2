"""python -m benchmarks.speed --workloads FOLDER [CASE ...]"""

import argparse
import asyncio
from pathlib import Path

from benchmarks.speed import in_process, over_http
from benchmarks.workloads import load_workload

OVER_HTTP = {
    "latency": (over_http.priced_latency, ["scifact"]),
    "rounds": (over_http.flat_latency, ["scifact", "mslr20"]),
    "throughput": (over_http.shared_cap, ["scifact"]),
    "hedging": (over_http.stalls, ["scifact"]),
    "overhead": (over_http.no_latency, ["scifact"]),
}
IN_PROCESS = {"cpu": in_process.client_cpu, "scale": in_process.scale, "memory": in_process.long_life}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures async-topk against a bare asyncio.gather.")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join([*OVER_HTTP, *IN_PROCESS])} (all)")
    parser.add_argument("--workloads", type=Path, help="a folder that holds scifact/ and mslr20/")
    arguments = parser.parse_args()
    cases = arguments.cases or [*OVER_HTTP, *IN_PROCESS]
    for case in cases:
        if case not in OVER_HTTP | IN_PROCESS:
            parser.error(f"there is no case {case!r}")
        if case in OVER_HTTP and arguments.workloads is None:
            parser.error(f"the case {case!r} needs --workloads")
    for case in cases:
        if case in IN_PROCESS:
            asyncio.run(IN_PROCESS[case]())
        else:
            run, names = OVER_HTTP[case]
            for name in names:
                asyncio.run(run(load_workload(arguments.workloads / name)))


if __name__ == "__main__":
    main()
