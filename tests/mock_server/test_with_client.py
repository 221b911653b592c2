import numpy as np
import pytest

from async_topk import Attribute, Client, Exhaustive, Limits
from async_topk.mock_server import MockServer


@pytest.mark.parametrize("groups", [None, {"pair": ["c", "a"]}])
async def test_its_attributes_are_ready_for_a_client(groups):
    limits = Limits(batch_size=7)
    attributes = [Attribute("a", 2, cost=3, request_cost=1, limits=limits), Attribute("b", -1), "c"]
    async with MockServer(attributes, rows=20, groups=groups) as server, Client(server.attributes) as client:
        result = await client.top_k(server.ids(), k=3, strategy=Exhaustive())
    assert result.ids == np.argsort(-server.values() @ [2, -1, 1])[:3].tolist()
    assert result.cost == server.bill.cost == 20 * 5 + 3
    assert server.bill.endpoints["pair" if groups else "a"].requests == 3
