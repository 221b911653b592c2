import pytest

from async_topk import PR, Adaptive


@pytest.mark.parametrize("kind", [Adaptive, PR])
@pytest.mark.parametrize("options", [{}, {"k": 10}])
def test_calling_a_learned_strategy_itself_points_to_fit(kind, options):
    with pytest.raises(TypeError, match=rf"use {kind.__name__}\.fit\(history, attributes\)"):
        kind(**options)
