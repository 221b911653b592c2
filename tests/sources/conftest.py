import pytest

from tests.sources.peer import Peer


@pytest.fixture
async def peer():
    async with Peer().serving() as serving:
        yield serving
