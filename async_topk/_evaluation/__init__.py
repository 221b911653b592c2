"""Measuring strategies on history, for free."""

from async_topk._evaluation.comparison import evaluate
from async_topk._evaluation.report import Evaluation, Means, Measure, Point, Report

__all__ = ["Evaluation", "Means", "Measure", "Point", "Report", "evaluate"]
