"""The `async-topk` command."""

from async_topk._cli.entry import main

__all__ = ["main"]
