"""Past queries whose every cell is known: reading them from files, and recording them."""

from async_topk._history.history import History
from async_topk._history.reading import read_history
from async_topk._history.recorded import append_query, check_recordable

__all__ = ["History", "append_query", "check_recordable", "read_history"]
