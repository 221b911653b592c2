"""Made-up queries whose scores follow their texts: the question's words, and an unnamed topic."""

from dataclasses import replace
from functools import cache
from random import Random
from typing import NamedTuple

import numpy as np

from async_topk import Adaptive, Attribute, History, Limits, evaluate
from async_topk._history.history import Query as Record
from async_topk._passages import Passages

K = 4
# Fits ask for 0.9, which is promised on average over histories. One history and 60 queries have a standard
# error of about 0.03, so a slow test holds the promise itself, over many histories.
LEAST_RECALL = 0.86
ROOMY = Limits(batch_size=1000)
ATTRIBUTES = (Attribute("retriever", 0, cost=0), Attribute("rerank", 1, cost=1, limits=ROOMY))
WORDS = [a + b + c + "nu" for a in "bdfgklmprstvz" for b in ("ai", "eo", "io", "ou", "ua") for c in "hjqwxy"]
_passages = cache(Passages.of)


class Query(NamedTuple):
    question: str
    texts: list[str]
    values: np.ndarray

    @property
    def passages(self):
        return _passages(self.question, tuple(self.texts))

    def reordered(self, rows):
        return Query(self.question, [self.texts[row] for row in rows], self.values[rows])

    def scored(self, scores):
        return self._replace(values=np.column_stack([self.values[:, 0], scores]))


def query(seed, rows=60):
    # Only `random()` is promised to give the same stream in every release of Python.
    draw = Random(seed).random

    def noise():
        return 2 * (draw() + draw() + draw() - 1.5)

    words = sorted(WORDS, key=lambda _: draw())
    asked, filler = words[:5], words[53:]
    topics = [(words[start : start + 8], noise()) for start in range(5, 53, 8)]
    worths = [0.4 + draw() for _ in asked]
    texts, values = [], []
    for _ in range(rows):
        topic, appeal = topics[int(draw() * len(topics))]
        held = [place for place in range(len(asked)) if draw() < 0.35]
        own = [asked[place] for place in held] + [word for word in topic if draw() < 0.7]
        own += [filler[int(draw() * len(filler))] for _ in range(5 + int(draw() * 30))]
        score = sum(worths[place] for place in held) + 0.7 * appeal + 0.35 * noise()
        texts.append(" ".join(sorted(own, key=lambda _: draw())))
        values.append((score + 2.5 * noise(), score))
    return Query(" ".join(asked), texts, np.array(values)).reordered(np.argsort(-np.array(values)[:, 0]))


@cache
def queries(count, start=0):
    return tuple(query(seed) for seed in range(start, start + count))


def unseen(count=60):
    return queries(count, 1000)


def history(listed, names=("retriever", "rerank"), **fields):
    return History(names, [Record("", (), each.values, passages=each.passages, **fields) for each in listed])


@cache
def fitted(count=24, recall=0.9, **options):
    return Adaptive.fit(history(queries(count)), ATTRIBUTES, K, recall, **options)


def report(strategy, listed, attributes=ATTRIBUTES, **options):
    past = history(listed, [each.name for each in attributes])
    return evaluate(strategy, past, attributes, K, curves=False, **options)["Adaptive"]


def live(listed, asked=None):
    """The attributes, with a source that scores any text of these queries and notes each request."""
    scores = {text: row[1] for each in listed for text, row in zip(each.texts, each.values, strict=True)}

    async def rerank(ids, context, texts):
        if asked is not None:
            asked.append(list(ids))
        return [scores[text] for text in texts]

    return [ATTRIBUTES[0], replace(ATTRIBUTES[1], source=rerank)]


def ask(client, each, **options):
    arguments = {"texts": each.texts, "known": {"retriever": each.values[:, 0]}}
    arguments["context"] = {"query": each.question}
    return client.top_k(range(len(each.texts)), K, **(arguments | options))
