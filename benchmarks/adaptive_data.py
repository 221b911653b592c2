"""Generated workloads that are hard in one way each."""

from collections.abc import Callable

import numpy as np

from async_topk import Attribute
from async_topk._types import Floats
from benchmarks.workloads import Workload

KINDS = ("heavy-tailed", "clustered", "shifting")
_ROWS, _WIDTH, _CLUSTERS = 400, 8, 6


def generated_workload(kind: str, seed: int, *, train: int = 100, test: int = 100) -> Workload:
    """Signed weights, and costs that span a factor of 33.

    heavy-tailed: correlated log-normal values.
    clustered: six clusters with their own spreads, mixed differently in each query.
    shifting: correlated normal values, with an offset and a scale for each query and attribute.
    """
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.2, 1, _WIDTH) * rng.choice([1, 1, 1, -1], _WIDTH)
    costs = np.exp(rng.uniform(0, 3.5, _WIDTH))
    loadings = 0.6 * rng.normal(size=(2, _WIDTH)) + np.outer([0.7, 0], np.sign(weights))
    centres = 1.2 * rng.normal(size=(_CLUSTERS, _WIDTH))
    spreads = 0.6 * np.exp(0.6 * rng.normal(size=(_CLUSTERS, _WIDTH)))

    def correlated() -> Floats:
        return rng.normal(size=(_ROWS, 2)) @ loadings + 0.8 * rng.normal(size=(_ROWS, _WIDTH))

    def clustered() -> Floats:
        members = rng.choice(_CLUSTERS, _ROWS, p=rng.dirichlet(np.ones(_CLUSTERS)))
        return centres[members] + spreads[members] * rng.normal(size=(_ROWS, _WIDTH))

    def shifting() -> Floats:
        scales = np.exp(0.4 * rng.normal() + 0.2 * rng.normal(size=_WIDTH))
        return correlated() * scales + rng.normal(size=_WIDTH)

    makers: list[Callable[[], Floats]] = [lambda: np.exp(0.8 * correlated()), clustered, shifting]
    matrices = [makers[KINDS.index(kind)]() for _ in range(train + test)]
    attributes = [Attribute(f"a{j}", float(weights[j]), float(costs[j])) for j in range(_WIDTH)]
    return Workload(kind, attributes, matrices[:train], matrices[train:])
