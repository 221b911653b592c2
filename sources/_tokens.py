"""Where released pickles look for `Bearer`."""

from async_topk.sources._bearer import Bearer

__all__ = ["Bearer"]
