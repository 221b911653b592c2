"""The mock server in a process of its own, so that its CPU time is not the client's."""

import asyncio
import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

from async_topk.mock_server import MockServer
from benchmarks.workloads import Workload


@contextmanager
def serving(workload: Workload, **settings: Any) -> Iterator[str]:
    """Serves the workload's test queries, and gives the server's address."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(
        target=_serve, args=(theirs, workload._replace(train=[]), settings), daemon=True
    )
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        process.terminate()
        process.join()


def _serve(parent: Connection, workload: Workload, settings: dict[str, Any]) -> None:
    async def serve() -> None:
        async with MockServer(workload.attributes, workload.test, **settings) as server:
            parent.send(server.url())
            await asyncio.to_thread(parent.poll, None)

    asyncio.run(serve())
