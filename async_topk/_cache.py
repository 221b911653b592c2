"""What the client needs from a cache."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from async_topk._types import Id


class Cache(ABC):
    """Stores bought cells. A namespace is a digest of attribute, source and context.

    The ids 1 and "1" are different keys. NaN is stored like any value: the service has none.
    The client reports an exception from `_get` or `_put` and goes on without the cache.
    """

    _outlives_process: ClassVar[bool]

    @abstractmethod
    async def _get(self, namespace: str, ids: Sequence[Id]) -> list[float | None]:
        """One entry per id; None where nothing fresh is stored."""

    @abstractmethod
    async def _put(self, namespace: str, ids: Sequence[Id], values: Sequence[float]) -> None:
        """Returns once the values would survive this process being killed, if they ever do."""

    async def _open(self) -> None:  # noqa: B027
        """Called as each client starts. May raise `TopKError`, before any money is spent."""

    async def _close(self) -> None:  # noqa: B027
        """Called as each client ends. Other clients may still be using the cache, or do so later."""
