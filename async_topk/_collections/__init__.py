"""The files of a test collection for search: a corpus, its questions, runs and relevance judgements."""

from async_topk._collections.relevance import Qrels, mean_ndcg, read_qrels
from async_topk._collections.runs import Run, read_run, run_lines
from async_topk._collections.texts import read_questions, read_texts

__all__ = ["Qrels", "Run", "mean_ndcg", "read_qrels", "read_questions", "read_run", "read_texts", "run_lines"]
