"""Prints results as they come, and then the bill."""

import csv
import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from async_topk._cli.id_files import for_spreadsheet
from async_topk._cli.terminal import amount, counted, print_json, print_table, printable, say
from async_topk._result import Bill, Result

_STOPS = {
    "budget": "Partial: the budget ran out",
    "timeout": "Partial: time ran out",
    "source_error": "Partial: a service failed",
    "score_error": "Failed: the model could not score",
}


class ResultPrinter:
    """`queries` are those of `read_queries`. With `many`, each result is shown under its query's name."""

    def __init__(
        self, form: str, names: Sequence[str], queries: Sequence[dict[str, Any]], many: bool
    ) -> None:
        self.stop_reasons: list[str] = []
        self.recorded = 0
        self._form, self._names, self._queries, self._many = form, names, queries, many
        self._summaries: list[Sequence[object]] = []
        self._warned: set[str] = set()

    def show(self, result: Result, error: str = "") -> None:
        """`error` is what the command is about to fail with, and so needs no warning."""
        self._warned.add(error)
        if self._form != "json" and not any(item.values for item in result.items):
            result = replace(result, items=[])  # Nothing was read, so their order means nothing.
        name = self._queries[len(self.stop_reasons)]["name"]
        self.stop_reasons.append(result.stop_reason)
        self.recorded += result.recorded
        if self._form == "json":
            label = {"query": name} if self._many else {}
            print_json(label | result.to_dict(), indent=None if self._many else 2)
        elif self._form == "csv":
            self._write_csv(name, result)
        elif self._many:
            best = result.ids[0] if result.ids else ""
            self._summaries.append(
                (name, result.stop_reason, amount(result.cost), f"{result.cost_fraction:.1%}", best)
            )
        else:
            if result.items:
                print_winners(result)
                print()
            print(f"{verdict(result)}\n")
        if self._form != "table" and result.stop_reason != "complete":
            say(f"{f'query {name}: ' if self._many else ''}{verdict(result)}")
        if result.audited_recall is not None:
            say(f"audit: read in full; the strategy alone reached recall {result.audited_recall:.2f}")
        for warning in result.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                say(f"warning: {warning}")

    def finish(self, bill: Bill) -> None:
        if self._summaries:
            print_table(("Query", "Stop", ">Cost", ">Of full", "Best id"), self._summaries)
            print()
        if self._form == "table" and self.stop_reasons:
            _print_bill_table(bill)
            print(f"\n{bill_line(bill)}", flush=True)
        else:
            say(bill_line(bill))

    def _write_csv(self, name: str, result: Result) -> None:
        writer = csv.writer(sys.stdout, lineterminator="\n")

        def cell(text: object) -> str:
            return for_spreadsheet(printable(text) if sys.stdout.isatty() else str(text))

        if len(self.stop_reasons) == 1:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")
            labels = (
                label for query in self._queries for label in (query["name"], *query["ids"], *self._names)
            )
            # Without a byte-order mark, Excel reads UTF-8 in a legacy code page.
            sys.stdout.write("" if all(str(label).isascii() for label in labels) else "\ufeff")
            headings = ["rank", "id", "score", "estimated", *map(cell, self._names)]
            writer.writerow(["query"] * self._many + headings)
        for rank, item in enumerate(result.items, 1):
            cells = [rank, cell(item.id), item.score, str(item.estimated).lower()]
            values = [item.values.get(attribute, "") for attribute in self._names]
            writer.writerow([cell(name)] * self._many + cells + values)
        sys.stdout.flush()


def print_winners(result: Result) -> None:
    rows = (
        (rank, item.id, f"{item.score:.6g}", "estimated" if item.estimated else "")
        for rank, item in enumerate(result.items, 1)
    )
    print_table((">Rank", "Id", ">Score", ""), rows)


def verdict(result: Result) -> str:
    state = _STOPS.get(result.stop_reason) or (
        "Complete and exact" if result.exact else "Complete, not proven exact"
    )
    failed = ", ".join(f"{name} for {counted(len(ids), 'id')}" for name, ids in result.failed.items())
    state += f" ({failed})" if failed else ""
    return printable(f"{state}. It cost {result.cost_fraction:.1%} of reading everything.")


def bill_line(bill: Bill) -> str:
    parts = [
        f"Bill: {amount(bill.cost)} for {counted(bill.cells, 'value')} in {counted(bill.requests, 'request')}"
    ]
    if bill.tokens or bill.output_tokens:
        parts.append(f"{bill.tokens:,} input and {counted(bill.output_tokens, 'output token')}")
    if bill.retries:
        parts.append(counted(bill.retries, "retry", "retries"))
    if bill.cache_hits:
        parts.append(f"{counted(bill.cache_hits, 'value')} from the cache")
    if bill.possibly_charged:
        parts.append(
            f"{amount(bill.possibly_charged_cost)} of it for attempts that may not have been charged"
        )
    return "; ".join(parts) + "."


def _print_bill_table(bill: Bill) -> None:
    lines = bill.attributes.values()
    counts = {
        ">Values": [line.cells for line in lines],
        ">Missing": [line.missing for line in lines],
        ">Requests": [line.requests for line in lines],
    }
    if bill.tokens or bill.output_tokens:
        counts[">Tokens"] = [line.tokens + line.output_tokens for line in lines]
    rows = (
        (name, *(f"{count:,}" for count in own), amount(line.cost), f"{line.latency * 1000:.0f} ms")
        for name, line, *own in zip(bill.attributes, lines, *counts.values(), strict=True)
    )
    print_table(("Attribute", *counts, ">Cost", ">Latency"), rows)
