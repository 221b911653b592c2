"""`async-topk evaluate` replays strategies over history, to show their cost and recall."""

import os
from argparse import ArgumentParser, Namespace

from async_topk._checks import real_number
from async_topk._cli.flags import (
    FITTED,
    add_attributes_flag,
    add_fitting_flags,
    add_min_score_flag,
    add_table_flags,
)
from async_topk._cli.inputs import check_plot, histories_of, min_score_of, offline_config_of
from async_topk._cli.strategies import (
    DEFAULT_RECALL,
    FOR_MODELS,
    fit_kind,
    k_for,
    saved_or_unfitted,
    settings_for,
)
from async_topk._cli.terminal import (
    Exit,
    amount,
    counted,
    print_json,
    print_table,
    printable,
    progress_bar,
    say,
)
from async_topk._config import Config
from async_topk._errors import ArgumentError
from async_topk._evaluation.comparison import evaluate
from async_topk._evaluation.report import Evaluation, Measure
from async_topk._history import History

_TEST_SHARE = 0.3
_FITTED_BY_DEFAULT = ("adaptive", "cascade", "pr", "mpro")


_NOTES = """\
By default it fits adaptive, cascade, pr and mpro, less those that cannot follow a model or weights that
vary. A saved strategy looks too good on the queries that it was fitted on, so give it others."""


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("history", nargs="+", help="the queries to replay; without --train, some are kept back for fitting")
    add_attributes_flag(parser)
    add(
        "-s",
        "--strategy",
        action="append",
        default=[],
        metavar="FILE",
        help=f"from fit, or one to fit now: {', '.join(FITTED)}; may be repeated",
    )
    add("--train", metavar="FILE", help="fit on this history, and replay all of the other")
    add(
        "--test-share",
        type=float,
        metavar="SHARE",
        help="without --train, the last queries to replay (default 0.3)",
    )
    add("-k", type=int, help="how many winners; the default is a saved strategy's k, or 10")
    add("--budget", type=float, metavar="COST", help="the most that each query may spend")
    add_min_score_flag(parser)
    add("--curves", action="store_true", help="also sweep each strategy's cost-recall curve, which is slower")
    add("--plot", metavar="FILE", help="draw those curves to a .png, .svg or .pdf file")
    add("--json", action="store_true", help="print JSON")
    add_fitting_flags(parser)
    add_table_flags(parser)
    parser.epilog = _NOTES


def run(options: Namespace) -> Exit:
    config = offline_config_of(options)
    attributes = config.attributes
    usual = _FITTED_BY_DEFAULT if config.score is None else FOR_MODELS
    names = list(dict.fromkeys(_as_name(given) for given in options.strategy or usual))
    kinds = [name for name in names if name in FITTED]
    # A sample of weights also serves to replay a saved strategy.
    settings = settings_for(kinds, options, always=("weights",))
    weights = settings.get("weights")
    if options.plot:
        check_plot(options.plot)
    ready = {name: saved_or_unfitted(name) for name in names if name not in kinds}
    min_score = min_score_of(options, config)
    k = k_for(options.k, list(ready.values()))
    with progress_bar("Reading history"):
        train, test = _split(options, config, fitting=bool(kinds))
    weights_vary = options.weights or any(query.weights for query in (*train._queries, *test._queries))
    if weights_vary and not options.strategy:
        say("note: the weights vary by query, so only adaptive is fitted")
        names = ["adaptive"]

    strategies = {}
    for name in names:
        if name in ready:
            strategies[name] = ready[name]
            continue
        with progress_bar(f"Fitting {name}") as advance:
            strategy = fit_kind(name, train, attributes, k, settings, advance, config.score)
        strategies[type(strategy).__name__] = strategy
    curves = bool(options.plot or options.curves)
    with progress_bar("Replaying") as advance:
        evaluation = evaluate(
            strategies,
            test,
            attributes,
            k,
            score=config.score,
            weights=weights,
            budget=options.budget,
            min_score=min_score,
            curves=curves,
            round_trips=True,
            progress=advance,
        )

    if options.json:
        print_json(evaluation.to_dict() | {"train_queries": len(train)})
    else:
        _print(evaluation, len(train), settings.get("recall", DEFAULT_RECALL) if curves else None)
    for name, report in evaluation.items():
        for warning in report.warnings:
            say(f"warning: {name}: {warning}")
    if any(os.path.exists(name) for name in ready):
        say("note: a saved strategy looks too good on the queries that it was fitted on; give it others")
    if options.plot:
        evaluation.plot(options.plot)
        say(f"Wrote {options.plot}.")
    return Exit.COMPLETE


def _as_name(given: str) -> str:
    return given.lower() if given.lower() in FITTED else given


def _split(options: Namespace, config: Config, *, fitting: bool) -> tuple[History, History]:
    """Returns the queries to fit on and those to replay. The later ones are replayed, as in real use."""
    share = _TEST_SHARE if options.test_share is None else options.test_share
    share = real_number("--test-share", share, above=0, maximum=0.99)
    if not fitting and (options.train or options.test_share is not None):
        raise ArgumentError("--train and --test-share cannot apply, since no strategy is to be fitted")
    if options.train and options.test_share is not None:
        raise ArgumentError("give --train or --test-share, not both")
    if options.train:
        test, train = histories_of([options.history, options.train], config, options)
        return train, test
    (history,) = histories_of([options.history], config, options)
    if not fitting:
        return history[:0], history
    if len(history) < 2:
        raise ArgumentError(
            "fitting and replaying need separate queries: give two or more, or add --train FILE"
        )
    tested = min(max(1, round(share * len(history))), len(history) - 1)
    return history[:-tested], history[-tested:]


def _print(evaluation: Evaluation, train_queries: int, recall: float | None) -> None:
    heading = f"Top {evaluation.k} over {counted(evaluation.queries, 'query', 'queries')}"
    if train_queries:
        heading += f", after fitting on {counted(train_queries, 'other')}"
    if evaluation.budget is not None:
        heading += f", each with a budget of {evaluation.budget:g}"
    if evaluation.queries > 1:
        heading += f". Means, with {evaluation.confidence:.0%} intervals"
    print(f"{heading}:\n")
    headings = ["Strategy", "Cost, of full", "Recall", ">Cost", ">Requests", ">Round trips"]
    if recall is not None:
        headings.append(f">Cost at {recall:g}")
    rows = []
    for name, report in evaluation.items():
        row = [name, _interval(report.cost_fraction, ".1%"), _interval(report.recall, ".3f")]
        row += [
            amount(float(f"{report.cost.mean:.4g}")),
            f"{report.requests.mean:.1f}",
            f"{report.rounds.mean:.1f}",
        ]
        if recall is not None:
            row.append("never" if (cost := report.cost_at(recall)) is None else f"{cost:.1%}")
        rows.append(row)
    print_table(headings, rows)
    for title, header, further in evaluation._further_tables():
        print(f"\n{printable(title)}:\n")
        print_table([name[0].upper() + name[1:] if name.islower() else name for name in header], further)


def _interval(measure: Measure, form: str) -> str:
    if measure.low is None:
        return f"{measure.mean:{form}}"
    return f"{measure.mean:{form}} ({measure.low:{form}}-{measure.high:{form}})"
