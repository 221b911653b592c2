"""Measuring strategies on history, for free."""

from async_topk._evaluation.comparison import evaluate
from async_topk._evaluation.report import Evaluation, Measure, Point, Report

__all__ = ["Evaluation", "Measure", "Point", "Report", "evaluate"]
