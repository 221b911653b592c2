import numpy as np
import pytest

from async_topk import PR, Adaptive, Attribute, Cascade, evaluate


@pytest.mark.parametrize("kind", [Adaptive, Cascade, PR])
def test_past_queries_with_at_most_k_rows_do_not_lower_recall(kind):
    rng = np.random.default_rng(0)
    attributes = [Attribute(f"a{j}", weight, 2**j) for j, weight in enumerate([1, 0.8, -0.6, 0.5])]
    long, short, new = (list(rng.normal(size=shape)) for shape in [(10, 300, 4), (40, 8, 4), (20, 300, 4)])
    plain, mixed = (
        evaluate({"it": kind.fit(history, attributes)}, new, attributes, curves=False)["it"]
        for history in (long, short + long)
    )
    assert mixed.recall.mean == plain.recall.mean > 0.75
