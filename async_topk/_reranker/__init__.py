"""Reranks documents for a question. It is a thin layer over `BlockingClient` and `SelfTuning`.

`scorers.py` turns what the user scores with into attributes, `documents.py` turns documents into a query's
arguments, and `hits.py` turns the result back into documents. `local.py` runs a model in this process.
"""

from async_topk._reranker.hits import Hit, Hits
from async_topk._reranker.reranker import Reranker

__all__ = ["Hit", "Hits", "Reranker"]
