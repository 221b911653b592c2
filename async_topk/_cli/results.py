"""Prints results as they come, and then the bill."""

import csv
import io
import sys
from collections.abc import Sequence
from dataclasses import replace

from async_topk._cli.query_files import FileQuery
from async_topk._cli.spreadsheets import for_spreadsheet
from async_topk._cli.terminal import amount, counted, print_json, print_table, printable, say
from async_topk._collections import run_lines
from async_topk._collections.runs import check_run_cell
from async_topk._errors import ArgumentError
from async_topk._result import Bill, Result

FORMATS = ("table", "json", "csv", "trec")
RUN_TAG = "async-topk"

STOPS = {
    "budget": "Partial: the budget ran out",
    "timeout": "Partial: time ran out",
    "source_error": "Partial: a service failed",
    "score_error": "Failed: the model could not score",
}


class ResultPrinter:
    """A printer shows the results of `queries`, in their order and in one of the `FORMATS`.

    `names` are those of the attributes. With `many`, each result is shown under its query's label.
    """

    def __init__(self, form: str, names: Sequence[str], queries: Sequence[FileQuery], many: bool) -> None:
        self.stop_reasons: list[str] = []
        self.recorded = 0
        self._form = form
        self._names = names
        self._queries = queries
        self._many = many
        self._summaries: list[Sequence[object]] = []
        self._warned: set[str] = set()
        if form == "trec":
            _check_fit_for_a_run(queries)

    def show(self, result: Result, error: str = "") -> None:
        """`error` is what the command is about to fail with, and so needs no warning."""
        if self._form != "json" and not any(item.values for item in result.items):
            result = replace(result, items=[])  # Nothing was read, so their order means nothing.
        label = self._queries[len(self.stop_reasons)].label
        self.stop_reasons.append(result.stop_reason)
        self.recorded += result.recorded
        writers = {
            "table": self._write_table,
            "json": self._write_json,
            "csv": self._write_csv,
            "trec": self._write_trec,
        }
        writers[self._form](label, result)
        if self._form != "table" and result.stop_reason != "complete":
            say(f"query {label}: {verdict(result)}" if self._many else verdict(result))
        if result.audited_recall is not None:
            say(f"audit: read in full; the strategy alone reached recall {result.audited_recall:.2f}")
        self._warned.add(error)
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

    def _write_table(self, label: str, result: Result) -> None:
        if self._many:
            best = next(iter(result.ids), "")
            share = f"{result.cost_fraction:.1%}"
            self._summaries.append((label, result.stop_reason, amount(result.cost), share, best))
            return
        if result.items:
            print_winners(result)
            print()
        print(f"{verdict(result)}\n")

    def _write_json(self, label: str, result: Result) -> None:
        if self._many:
            print_json({"query": label} | result.to_dict(), indent=None)
        else:
            print_json(result.to_dict())

    def _write_trec(self, label: str, result: Result) -> None:
        _use_utf8()
        lines = run_lines(label, ((str(item.id), item.score) for item in result.items), RUN_TAG)
        for line in lines.splitlines():
            print(_for_stdout(line), flush=True)

    def _write_csv(self, label: str, result: Result) -> None:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        if len(self.stop_reasons) == 1:
            writer.writerow(self._start_csv())
        for rank, item in enumerate(result.items, 1):
            row = [rank, _csv_cell(item.id), item.score, str(item.estimated).lower()]
            values = (item.values.get(name, "") for name in self._names)
            row += [_csv_cell(value) if isinstance(value, str) else value for value in values]
            if self._many:
                row.insert(0, _csv_cell(label))
            writer.writerow(row)
        sys.stdout.flush()

    def _start_csv(self) -> list[str]:
        """Sets the encoding, and returns the headings."""
        _use_utf8()
        texts = (text for query in self._queries for text in (query.label, *query.ids, *self._names))
        if not all(str(text).isascii() for text in texts):
            sys.stdout.write("\ufeff")  # Without a byte-order mark, Excel reads UTF-8 in a legacy code page.
        headings = ["rank", "id", "score", "estimated", *map(_csv_cell, self._names)]
        if self._many:
            headings.insert(0, "query")
        return headings


def _check_fit_for_a_run(queries: Sequence[FileQuery]) -> None:
    labels = set()
    for query in queries:
        if query.label in labels:
            raise ArgumentError(f"{query.where}: a TREC run cannot hold two queries named {query.label!r}")
        labels.add(query.label)
        check_run_cell(query.label, "name")
        for id_ in query.ids:
            check_run_cell(str(id_), "id")


def _use_utf8() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")


def _for_stdout(text: object) -> str:
    """A terminal must not be sent an id's escapes, but a file must get the id as it is."""
    return printable(text) if sys.stdout.isatty() else str(text)


def _csv_cell(text: object) -> str:
    return for_spreadsheet(_for_stdout(text))


def print_winners(result: Result) -> None:
    rows = (
        (rank, item.id, f"{item.score:.6g}", "estimated" if item.estimated else "")
        for rank, item in enumerate(result.items, 1)
    )
    print_table((">Rank", "Id", ">Score", ""), rows)


def verdict(result: Result) -> str:
    if result.stop_reason in STOPS:
        state = STOPS[result.stop_reason]
    elif result.exact:
        state = "Complete and exact"
    else:
        state = "Complete, not proven exact"
    if result.failed:
        failed = ", ".join(f"{name} for {counted(len(ids), 'id')}" for name, ids in result.failed.items())
        state += f" ({failed})"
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
