"""Sources for the services that people have. Each call is one request, and none retries."""

from async_topk.sources._http import HttpSource

__all__ = ["HttpSource"]
