"""Scores by the user's own model or function.

Each library's module offers ways to call one of its models, the quickest first. `checking` takes the first
way that gives the model's own public prediction on a few rows, and `scorer` calls it for a search. No model
library is imported until one of its models or files is given.
"""

from async_topk._search.models.files import load_model
from async_topk._search.models.scorer import ModelScorer

__all__ = ["ModelScorer", "load_model"]
