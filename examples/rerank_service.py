"""A web service that reranks passages with a cheap reranker and a language model as the judge.

    pip install fastapi uvicorn
    export RERANK_URL=http://127.0.0.1:7997/rerank JUDGE_URL=http://127.0.0.1:8080/v1
    uvicorn examples.rerank_service:app --workers 4

The workers share one tuning folder. `async-topk status tuning` shows what they have saved.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, HTTPException, Request
from pydantic import BaseModel

from async_topk import ArgumentError, Attribute, Client, QueryError, SelfTuning
from async_topk.sources import JudgeSource, RerankSource

PROMPT = "Question: {context.query}\nPassage: {text}\nDoes the passage answer the question? Say yes or no."

reranker = RerankSource(os.environ["RERANK_URL"], service="jina")
judge = JudgeSource(os.environ["JUDGE_URL"], model="judge", prompt=PROMPT)
attributes = [
    Attribute("retriever", weight=0, cost=0),
    Attribute("reranker", weight=0, cost=0, token_cost=2e-8, source=reranker),
    Attribute("judge", weight=1, cost=0, token_cost=4e-7, output_token_cost=1.6e-6, source=judge),
]
strategy = SelfTuning("tuning", k=5)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with Client(attributes) as app.state.client:
        yield


app = FastAPI(lifespan=lifespan)


class Search(BaseModel):
    query: str
    passages: list[str]
    scores: list[float]


@app.post("/rerank")
async def rerank(search: Search, request: Request) -> dict[str, Any]:
    try:
        result = await request.app.state.client.top_k(
            range(len(search.passages)),
            k=5,
            strategy=strategy,
            context={"query": search.query},
            known={"retriever": search.scores},
            texts=search.passages,
            budget=0.05,
            timeout=20,
        )
    except ArgumentError as error:
        raise HTTPException(422, str(error)) from error
    except QueryError as error:
        raise HTTPException(502, {"error": str(error), "cost": error.result.cost}) from error
    return {"best": result.ids, "cost": result.cost, "warnings": result.warnings}
