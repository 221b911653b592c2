"""One query, as a strategy sees it."""

import math
from dataclasses import dataclass

from async_topk._passages import Passages
from async_topk._search.deadline import Deadline
from async_topk._search.layout import Layout
from async_topk._types import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem is all that is known of a query before anything is bought. It has 1 <= k <= rows.

    Attributes:
        layout: The attributes, with the query's own weights and mean prices.
        budget: The most that the query may cost.
        min_score: Rows under this score do not win. The driver drops them from the answer, so a search may
            ignore it, but must not accept a winner whose score it has not read.
        passages: The free values that are computed from the whole list of texts. No source could give them,
            since a source sees one batch at a time and its values are cached one by one.
        row_prices: The expected price of each row and column, which is 0 for a value that is at hand. The
            columns of a group each hold the price of the whole group. None stands for the mean prices.
        deadline: None if the query has no timeout.
    """

    layout: Layout
    rows: int
    k: int
    budget: float = math.inf
    min_score: float = -math.inf
    passages: Passages | None = None
    row_prices: Floats | None = None
    deadline: Deadline | None = None
