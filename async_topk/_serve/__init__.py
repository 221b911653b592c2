"""A rerank endpoint over a `Reranker`, for applications that can only be given a URL.

A request passes through these modules in order:

1. `admission` checks its key, and that there is room for it.
2. `body` reads its JSON within the limits, and `options` turns that into a `RerankRequest`.
3. `server` asks the `Reranker`. Nothing is bought before this step.
4. `scores` puts the hits on the protocol's scale, and `replies` writes them, or the error, in its shape.

An upstream's error may quote a passage or name its address, so its text is neither logged nor passed on.
"""

from async_topk._serve.admission import RequestLimits, check_address
from async_topk._serve.memory import use_one_malloc_arena
from async_topk._serve.scores import LOGITS, Scale
from async_topk._serve.server import RerankServer

__all__ = ["LOGITS", "RequestLimits", "RerankServer", "Scale", "check_address", "use_one_malloc_arena"]
