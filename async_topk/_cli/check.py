"""`async-topk check` asks each service for one value, and says what is wrong."""

import asyncio
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, request_groups, shared_setting
from async_topk._cli.flags import add_live_flags
from async_topk._cli.id_files import as_id, open_input
from async_topk._cli.inputs import config_of, context_of, text_categories
from async_topk._cli.query_files import FileQuery, needs_texts, read_candidates, read_queries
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
from async_topk._result import Bill, QueryError
from async_topk._search.layout import Layout
from async_topk._search.scoring import Scorer
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._types import Floats, Id

_SAMPLE_TEXT = "This passage checks that the service answers."
_SAMPLE_QUESTION = "Does the service answer?"
_NO_VALUE = "the service has no value for this id; if it should, check the id, id_type and the context"


@dataclass(frozen=True)
class _Finding:
    """A finding says how one attribute's service answered. Its fields are those of the JSON."""

    name: str
    ok: bool
    value: float | str | None = None
    seconds: float | None = None
    message: str = ""


class _NoScore(Scorer):
    """This stands in for the config's score, so that some attributes can be read without the others."""

    slow = False

    def __init__(self, members: Sequence[Attribute], layout: Layout) -> None:
        self.needed = np.ones(len(members), np.bool_)
        self.linear_part = np.zeros(len(members))
        of_name = {layout.names[column]: own for column, own in layout.scorer.categories.items()}
        self.categories = {at: of_name[each.name] for at, each in enumerate(members) if each.name in of_name}

    def __call__(self, values: Floats) -> Floats:
        return np.zeros(len(values))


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
    findings = [
        _Finding(attribute.name, ok=True, message="it comes with each query")
        for attribute in config.attributes
        if attribute._comes_with_query
    ]
    groups = [[config.attributes[column] for column in group] for group in request_groups(config.attributes)]
    groups = [members for members in groups if not members[0]._comes_with_query]
    layout = Layout(config.attributes, config.score)
    clients = [Client(_tried_once(members), score=_NoScore(members, layout)) for members in groups]
    sample = _sample(options, config, [member for members in groups for member in members])

    async def probe_all() -> list[list[_Finding]]:
        async with config.client():  # Opening it checks the cache.
            pass
        probes = (
            _probe(client, members, _with_question(sample, members, config))
            for client, members in zip(clients, groups, strict=True)
        )
        return await asyncio.gather(*probes)

    try:
        with progress_bar("Asking"):
            findings += [finding for group in run_until_stopped(probe_all()) for finding in group]
    except KeyboardInterrupt:
        say(f"Bill: at most {amount(sum(client.bill.cost for client in clients))}.")
        raise
    names = [attribute.name for attribute in config.attributes]
    findings.sort(key=lambda finding: names.index(finding.name))
    _report(findings, sample["ids"][0], [client.bill for client in clients], as_json=options.json)
    return Exit.COMPLETE if all(finding.ok for finding in findings) else Exit.FAILED


def _report(findings: Sequence[_Finding], id_: Id, bills: Sequence[Bill], *, as_json: bool) -> None:
    cost = sum(bill.cost for bill in bills)
    tokens = sum(bill.tokens + bill.output_tokens for bill in bills)
    failures = sum(not finding.ok for finding in findings)
    if as_json:
        listed = [asdict(finding) for finding in findings]
        print_json({"id": id_, "ok": not failures, "cost": cost, "tokens": tokens, "attributes": listed})
        return
    print_table(("Attribute", ">Value", ">Latency", "Finding"), map(_row, findings))
    state = "Every service answered"
    if failures:
        state = f"{failures} of {counted(len(findings), 'attribute')} failed"
    bill = amount(cost)
    if tokens:
        bill += f", with {counted(tokens, 'token')}"
    print(f"\n{state} for id {id_!r}. Bill: {bill}.")


def _sample(options: Namespace, config: Config, asked: Sequence[Attribute]) -> dict[str, Any]:
    """Returns a query of one candidate, as arguments of `top_k`."""
    query = _given_query(options, config, asked)
    if not query.ids:
        raise ArgumentError(
            "check needs an id that the services know: give --id ID or a file of ids, or set check.id"
        )
    text = options.text or _first_text(query) or config._check_text
    if needs_texts(asked):
        text = text or _SAMPLE_TEXT
    context = {**config._check_context, **query.options.get("context", {}), **context_of(options)}
    return {"ids": query.ids[:1], "texts": [text] if text else None, "context": context}


def _given_query(options: Namespace, config: Config, asked: Sequence[Attribute]) -> FileQuery:
    if options.ids is None and (options.id_column or (options.encoding and not options.queries)):
        raise ArgumentError("--id-column and --encoding cannot apply, since no file of ids is given")
    if options.ids and options.queries:
        raise ArgumentError("give a file of ids or --queries, not both")
    integers = config.id_type == "integer"
    ids: list[Id] = []
    if options.id is not None:
        ids = [as_id(options.id, "--id", integers)]
    elif options.queries:
        return read_queries(open_input(options.queries, options.encoding), integers=integers)[0]
    elif options.ids:
        file = open_input(options.ids, options.encoding)
        from_file = () if options.text else asked
        return read_candidates(
            file, from_file, column=options.id_column, integers=integers, categories=text_categories(config)
        )
    elif config._check_id is not None:
        ids = [as_id(config._check_id, "check.id", integers)]
    else:
        ids = _ids_that_will_do(config, asked, integers)
    return FileQuery("1", "", {"ids": ids})


def _ids_that_will_do(config: Config, asked: Sequence[Attribute], integers: bool) -> list[Id]:
    """A source that is sent the text takes any id, and one with texts of its own takes any of theirs."""
    own_texts = config._with_texts or {}
    if not all(attribute.name in own_texts or needs_texts([attribute]) for attribute in asked):
        return []
    if not own_texts:
        return [as_id("1", "check.id", integers)]
    first, *others = own_texts.values()
    return [id_ for id_ in first if all(id_ in other for other in others)]


def _first_text(query: FileQuery) -> Any:
    texts = query.options.get("texts")
    if isinstance(texts, dict):
        return texts.get(query.ids[0])
    if isinstance(texts, list) and texts:
        return texts[0]
    return None


def _with_question(sample: dict[str, Any], members: Sequence[Attribute], config: Config) -> dict[str, Any]:
    """A reranker or a judge scores any question. Other services may know only some values of `query`."""
    if needs_texts(members) or members[0].name in (config._with_texts or {}):
        return sample | {"context": {"query": _SAMPLE_QUESTION} | sample["context"]}
    return sample


def _tried_once(members: Sequence[Attribute]) -> list[Attribute]:
    """A retry would hide the fault that is being looked for."""
    once = replace(shared_setting(members, "retry") or RetryPolicy(), attempts=1, hedge_after=None)
    return [replace(member, retry=once, weight=None) for member in members]


async def _probe(client: Client, members: Sequence[Attribute], sample: dict[str, Any]) -> list[_Finding]:
    try:
        async with client:
            result = await client.top_k(k=1, strategy=Exhaustive(), **sample)
    except (ArgumentError, QueryError) as error:
        message = str(error.__cause__ or error)
        if "context" in message:
            message += "; give it with --context KEY=TEXT, or in check.context"
        return [_Finding(member.name, ok=False, message=message) for member in members]
    seconds = result.bill.attributes[members[0].name].latency
    findings = []
    for member in members:
        value = result.items[0].values[member.name]
        found = _Finding(member.name, ok=True, value=value, seconds=seconds)
        if result.bill.attributes[member.name].missing:
            found = replace(found, value=None, message=_NO_VALUE)
        elif (
            member.bounds and not isinstance(value, str) and not member.bounds[0] <= value <= member.bounds[1]
        ):
            outside = "outside the declared bounds [{:g}, {:g}]".format(*member.bounds)
            found = replace(found, ok=False, message=outside)
        findings.append(found)
    return findings


def _row(finding: _Finding) -> tuple[str, ...]:
    value = latency = ""
    if isinstance(finding.value, str):
        value = finding.value
    elif finding.value is not None:
        value = f"{finding.value:.6g}"
    if finding.seconds is not None:
        latency = f"{finding.seconds * 1000:.0f} ms"
    state = "ok" if finding.ok else "FAILED"
    if finding.message:
        state += f": {finding.message}"
    return finding.name, value, latency, state
