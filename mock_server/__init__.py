"""A priced, slow and faulty HTTP service to test against, which keeps its own bill."""

from async_topk.mock_server._caps import Caps
from async_topk.mock_server._faults import Faults
from async_topk.mock_server._latency import Latency
from async_topk.mock_server._server import MockServer

__all__ = ["Caps", "Faults", "Latency", "MockServer"]
