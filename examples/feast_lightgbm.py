"""Ranks items by a LightGBM model whose features are in a Feast server, and buys few of them.

    python examples/feast_lightgbm.py http://127.0.0.1:6566 VIEW JOIN_KEY model.txt queries.jsonl

Each line of the last file is a list of candidates' ids. It prints each query's winners and its bill.
"""

import json
import sys
from pathlib import Path

import lightgbm

from async_topk import Attribute, BlockingClient, SelfTuning
from async_topk.sources import FeastSource


def main(url: str, view: str, join_key: str, model_file: str, queries_file: str) -> None:
    model = lightgbm.Booster(model_file=model_file)
    attributes = [
        Attribute(name, cost=1, source=FeastSource(url, f"{view}:{name}", entity=join_key))
        for name in model.feature_name()
    ]
    strategy = SelfTuning("tuning", k=10)
    with BlockingClient(attributes, score=model) as client:
        for line in Path(queries_file).read_text(encoding="utf-8").splitlines():
            result = client.top_k(json.loads(line), k=10, strategy=strategy)
            winners = {item.id: item.score for item in result.items}
            print(json.dumps({"winners": winners, "cost_fraction": result.cost_fraction}))
            strategy.wait()  # A batch would outrun its own first fit.


if __name__ == "__main__":
    main(*sys.argv[1:])
