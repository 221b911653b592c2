"""Rerankers for other frameworks. Each module imports its own, which comes with the extra of its name."""
