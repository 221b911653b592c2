"""What a question and its candidates' texts say before anything is bought, as numbers that hold no word."""

from async_topk._passages.passages import Passages

__all__ = ["Passages"]
