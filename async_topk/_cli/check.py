"""`async-topk check`"""

import asyncio
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from async_topk._attribute import Attribute, request_groups, shared_setting
from async_topk._cli.flags import add_live_flags
from async_topk._cli.id_files import as_id, open_input
from async_topk._cli.inputs import config_of, context_of
from async_topk._cli.query_files import needs_texts, read_candidates, read_queries
from async_topk._cli.terminal import (
    Exit,
    amount,
    counted,
    print_json,
    print_table,
    progress_bar,
    run_until_stopped,
    say,
)
from async_topk._client import Client
from async_topk._config import Config
from async_topk._errors import ArgumentError
from async_topk._limits import RetryPolicy
from async_topk._result import QueryError
from async_topk._strategies.exhaustive import Exhaustive

_SAMPLE_TEXT = "This passage checks that the service answers."
_NO_VALUE = "the service has no value for this id; if it should, check the id, id_type and the context"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "ids", nargs="?", help="a file of ids, of which the first is used; - is standard input"
    )
    parser.add_argument("--id", help="the id to ask for; the default is check.id in the config")
    parser.add_argument(
        "--queries", metavar="FILE", help="use the first candidate of the first of these queries"
    )
    parser.add_argument(
        "--text", help="for sources that read texts; the default is check.text, or a sentence"
    )
    add_live_flags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.epilog = (
        "It sends one request to each service, past the cache and with no retry, which is charged as usual.\n"
        "It exits with 1 if any fails or gives a value outside its bounds. A missing value is only noted."
    )


def run(options: Namespace) -> Exit:
    config = config_of(options)
    groups = [[config.attributes[column] for column in group] for group in request_groups(config.attributes)]
    given = [
        _finding(members[0], True, "it comes with each query")
        for members in groups
        if members[0]._comes_with_query
    ]
    groups = [members for members in groups if not members[0]._comes_with_query]
    clients = [Client(_tried_once(members)) for members in groups]
    sample = _sample(options, config, [member for members in groups for member in members])
    id_ = sample["ids"][0]

    async def probe_all() -> list[list[dict[str, Any]]]:
        async with config.client():  # Opening it checks the cache.
            pass
        probes = (_probe(client, members, sample) for client, members in zip(clients, groups, strict=True))
        return await asyncio.gather(*probes)

    try:
        with progress_bar("Asking"):
            findings = given + [finding for group in run_until_stopped(probe_all()) for finding in group]
    except KeyboardInterrupt:
        say(f"Bill: at most {amount(sum(client.bill.cost for client in clients))}.")
        raise
    cost = sum(client.bill.cost for client in clients)
    tokens = sum(client.bill.tokens + client.bill.output_tokens for client in clients)
    names = [attribute.name for attribute in config.attributes]
    findings.sort(key=lambda finding: names.index(finding["name"]))
    failures = sum(not finding["ok"] for finding in findings)
    if options.json:
        print_json({"id": id_, "ok": not failures, "cost": cost, "tokens": tokens, "attributes": findings})
    else:
        print_table(("Attribute", ">Value", ">Latency", "Finding"), map(_row, findings))
        state = (
            f"{failures} of {counted(len(findings), 'attribute')} failed"
            if failures
            else "Every service answered"
        )
        used = f", with {counted(tokens, 'token')}" if tokens else ""
        print(f"\n{state} for id {id_!r}. Bill: {amount(cost)}{used}.")
    return Exit.FAILED if failures else Exit.COMPLETE


def _sample(options: Namespace, config: Config, asked: Sequence[Attribute]) -> dict[str, Any]:
    """A query of one candidate, as arguments of `top_k`."""
    if options.ids is None and (options.id_column or (options.encoding and not options.queries)):
        raise ArgumentError("--id-column and --encoding cannot apply, since no file of ids is given")
    if options.ids and options.queries:
        raise ArgumentError("give a file of ids or --queries, not both")
    integers = config.id_type == "integer"
    query: dict[str, Any] = {"ids": [], "texts": None, "context": {}}
    if options.id is not None:
        query["ids"] = [as_id(options.id, "--id", integers)]
    elif options.queries:
        query = read_queries(open_input(options.queries, options.encoding), integers=integers)[0]
    elif options.ids:
        file = open_input(options.ids, options.encoding)
        query = read_candidates(
            file, () if options.text else asked, column=options.id_column, integers=integers
        )
    elif config._check_id is not None:
        query["ids"] = [as_id(config._check_id, "check.id", integers)]
    elif all(needs_texts([attribute]) for attribute in asked):
        query["ids"] = [1 if integers else "1"]
    if not query["ids"]:
        raise ArgumentError(
            "check needs an id that the services know: give --id ID or a file of ids, or set check.id"
        )
    id_, texts = query["ids"][0], query["texts"]
    own = (
        texts.get(id_) if isinstance(texts, dict) else texts[0] if texts and isinstance(texts, list) else None
    )
    text = options.text or own or config._check_text or (_SAMPLE_TEXT if needs_texts(asked) else None)
    context = {**config._check_context, **query["context"], **context_of(options)}
    return {"ids": [id_], "texts": text and [text], "context": context}


def _tried_once(members: Sequence[Attribute]) -> list[Attribute]:
    """A retry would hide the fault that is being looked for. A weight stands in for the model."""
    once = replace(shared_setting(members, "retry") or RetryPolicy(), attempts=1, hedge_after=None)
    return [replace(member, retry=once, weight=1.0) for member in members]


async def _probe(
    client: Client, members: Sequence[Attribute], sample: dict[str, Any]
) -> list[dict[str, Any]]:
    try:
        async with client:
            result = await client.top_k(k=1, strategy=Exhaustive(), **sample)
    except (ArgumentError, QueryError) as error:
        return [_finding(member, False, str(error.__cause__ or error)) for member in members]
    seconds = result.bill.attributes[members[0].name].latency
    findings = []
    for member in members:
        value = result.items[0].values[member.name]
        if result.bill.attributes[member.name].missing:
            findings.append(_finding(member, True, _NO_VALUE, None, seconds))
        elif member.bounds and not member.bounds[0] <= value <= member.bounds[1]:
            outside = "outside the declared bounds [{:g}, {:g}]".format(*member.bounds)
            findings.append(_finding(member, False, outside, value, seconds))
        else:
            findings.append(_finding(member, True, "", value, seconds))
    return findings


def _finding(
    attribute: Attribute, ok: bool, message: str, value: float | None = None, seconds: float | None = None
) -> dict[str, Any]:
    return {"name": attribute.name, "ok": ok, "value": value, "seconds": seconds, "message": message}


def _row(finding: dict[str, Any]) -> tuple[str, ...]:
    value = "" if finding["value"] is None else f"{finding['value']:.6g}"
    latency = "" if finding["seconds"] is None else f"{finding['seconds'] * 1000:.0f} ms"
    state = ": ".join(filter(None, ("ok" if finding["ok"] else "FAILED", finding["message"])))
    return finding["name"], value, latency, state
