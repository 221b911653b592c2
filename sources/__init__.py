"""Sources for the services that people have. Each call is one request, and none retries."""

from async_topk.sources._feast import FeastSource
from async_topk.sources._function import FunctionSource
from async_topk.sources._http import HttpSource
from async_topk.sources._inference import InferenceSource
from async_topk.sources._judge import JudgeSource
from async_topk.sources._rerank import RerankSource

__all__ = ["FeastSource", "FunctionSource", "HttpSource", "InferenceSource", "JudgeSource", "RerankSource"]
