import asyncio

from async_topk.sources import _burst


async def test_a_burst_leaves_in_waves_and_the_next_turn_starts_anew(monkeypatch):
    monkeypatch.setattr(_burst, "_MOST_TURNS", 4)
    burst = _burst.Burst()
    turns = [burst.join() for _ in range(100)]
    assert turns == sorted(turns)
    assert set(turns) == {0, 1, 2, 3, 4}
    await asyncio.sleep(0)
    assert burst.join() == 0
