"""Random attributes and matrices."""

import numpy as np

from async_topk import Attribute, Field, Limits
from async_topk._search.layout import Layout


def plain_case(rng, rows=40, width=4, queries=1, limits=None):
    """Signed weights and continuous values, so that nothing ties."""
    weights = rng.uniform(0.2, 1, width) * rng.choice([-1, 1], width)
    attributes = [
        Attribute(f"a{j}", weights[j], rng.uniform(0.1, 1), bounds=(-1, 2), limits=limits)
        for j in range(width)
    ]
    return attributes, [rng.uniform(-1, 2, (rows, width)) for _ in range(queries)]


def awkward_case(rng):
    """Ties, rounding, zero weights, free and priced requests, shared requests and quotas, missing values.

    Returns the attributes, the matrix with NaN for a missing value, and the matrix with those filled.
    """
    rows, width = rng.integers(1, 50), rng.integers(1, 11)

    def limits():
        return Limits(batch_size=int(rng.choice([1, 3, 16, 100])), concurrency=int(rng.choice([1, 2, 8])))

    async def several(ids, context):
        raise AssertionError("searches do not call sources")

    shared = limits()
    attributes = []
    for j in range(width):
        grouped = rng.random() < 0.25
        attributes.append(
            Attribute(
                f"a{j}",
                float(rng.choice([0, 0.1, -0.1, 0.3, 1, -2, 1e9, rng.normal()])),
                float(rng.choice([0, 1, 2.5])),
                Field(several, f"a{j}") if grouped else None,
                bounds=(-0.3, 0.7),
                missing=float(rng.choice([0, 0, 3, -3])),
                request_cost=float(rng.choice([0, 0, 4])),
                limits=shared if grouped or rng.random() < 0.3 else limits(),
            )
        )
    levels = [[0.7], [-0.3, 0.7], [-0.3, 0.1, 0.2, 0.7], rng.uniform(-0.3, 0.7, 500)][rng.integers(4)]
    matrix = rng.choice(levels, (rows, width))
    matrix[rng.random(matrix.shape) < rng.choice([0, 0.1])] = np.nan
    return attributes, matrix, np.where(np.isnan(matrix), Layout(attributes).missing, matrix)
