"""`async-topk serve`: a rerank endpoint that scores only the passages that may win."""

import asyncio
import os
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import replace

from async_topk._checks import real_number, whole_number
from async_topk._cli.rerankers import add_reranker_flags, reranker_config_of, reranker_of
from async_topk._cli.terminal import Exit, amount, counted, run_until_stopped, say
from async_topk._errors import ArgumentError
from async_topk._serve import LOGITS, RequestLimits, RerankServer, Scale, check_address, use_one_malloc_arena

_NOTES = """\
Post to /v1/rerank or /v2/rerank as to Cohere, Jina or vLLM, or to /rerank as to TEI.
The same paths under /exact score every document. GET /health and /status report on the server.

A request with a top_n under its count of documents gets that many. Any other gets the best k
with their true scores, and every other index too, with an estimate if it was not read."""


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = _NOTES
    add_reranker_flags(parser)

    add = parser.add_argument_group("listening").add_argument
    add("--host", default="127.0.0.1", help="default %(default)s; any but a loopback address needs a key")
    add("--port", type=int, default=8787, help="default %(default)s; 0 takes a free one")
    add("--key-env", metavar="NAME", help="the environment variable that holds the key that callers send")

    add = parser.add_argument_group("answering").add_argument
    add("--min-score", type=float, metavar="SCORE", help="on the model's scale; nothing under it wins")
    add("--budget", type=float, metavar="COST", help="the most that each request may spend")
    add("--timeout", type=float, metavar="SECONDS", help="the longest that each request may take")
    add(
        "--on-error",
        choices=("raise", "degrade"),
        default="raise",
        help="degrade answers with estimates when the reranker fails or the time runs out",
    )
    add("--scores", metavar="SCALE", help="what the model gives: logits, or a range such as 0:1 or 0:3")

    add = parser.add_argument_group("limits").add_argument
    for flag, default, about in (
        ("--max-bytes", RequestLimits.body_bytes, "in a request's body"),
        ("--max-documents", RequestLimits.documents, "in a request"),
        ("--max-requests", RequestLimits.requests, "waiting or under way at once"),
    ):
        add(flag, type=int, default=default, metavar="N", help=f"{about} (default %(default)s)")
    add(
        "--grace",
        type=float,
        default=60,
        metavar="SECONDS",
        help="how long requests may go on after SIGTERM or Ctrl-C (default %(default)s)",
    )


def run(options: Namespace) -> Exit:
    use_one_malloc_arena()
    # The flags are checked first, since a model takes a while to load.
    key = _key(options.key_env)
    check_address(options.host, key)
    _check_numbers(options)
    scale = _scale(options.scores)
    limits = RequestLimits(
        body_bytes=options.max_bytes, documents=options.max_documents, requests=options.max_requests
    )
    config = reranker_config_of(options)
    # With a whole share, every audit can run after its answer. But that is outside the request's budget.
    if config.background_allowance is None and options.budget is None:
        config = replace(config, background_allowance=1.0)

    with reranker_of(options, config) as reranker:
        server = RerankServer(
            reranker,
            model=os.path.basename(options.model or "async-topk"),
            key=key,
            limits=limits,
            scale=scale,
            min_score=config.min_score if options.min_score is None else options.min_score,
            budget=options.budget,
            timeout=options.timeout,
            on_error=options.on_error,
        )
        with suppress(KeyboardInterrupt):
            run_until_stopped(_listen(server, options))
    bill = reranker.bill
    say(f"The bill: {amount(bill.cost)} for {counted(bill.cells, 'score')}.")
    return Exit.COMPLETE


async def _listen(server: RerankServer, options: Namespace) -> None:
    async with server.listening(options.host, options.port, grace=options.grace) as url:
        print(f"Serving at {url} until Ctrl-C.", flush=True)
        await asyncio.Event().wait()


def _key(variable: str | None) -> str | None:
    if variable is None:
        return None
    key = os.environ.get(variable, "").strip()
    if not key:
        # The name is left out, in case the key itself was given by mistake.
        raise ArgumentError("the environment variable that --key-env names is empty or not set")
    return key


def _check_numbers(options: Namespace) -> None:
    real_number("--port", options.port, minimum=0, maximum=65535)
    real_number("--grace", options.grace, minimum=0)
    whole_number("--max-bytes", options.max_bytes)
    whole_number("--max-documents", options.max_documents)
    whole_number("--max-requests", options.max_requests)
    if options.min_score is not None:
        real_number("--min-score", options.min_score)
    if options.budget is not None:
        real_number("--budget", options.budget, minimum=0)
    if options.timeout is not None:
        real_number("--timeout", options.timeout, above=0)


def _scale(stated: str | None) -> Scale | None:
    if stated is None:
        return None
    if stated == "logits":
        return Scale(LOGITS)
    try:
        low, high = map(float, stated.split(":"))
    except ValueError:
        raise ArgumentError(f"--scores must be logits, or a range such as 0:3, not {stated!r}") from None
    low = real_number("the low end of --scores", low)
    return Scale((low, real_number("the high end of --scores", high, above=low)))
