"""The flags that several commands share."""

from argparse import ArgumentParser

DEFAULT_CONFIG = "topk.toml"
FITTED = ("adaptive", "cascade", "pr", "mpro", "ub")


def add_attributes_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        "--attributes",
        metavar="FILE",
        help=f"a config, or a CSV of name,weight,cost (default {DEFAULT_CONFIG})",
    )


def add_live_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", metavar="FILE", help=f"default {DEFAULT_CONFIG}")
    add(
        "--context",
        action="append",
        default=[],
        metavar="KEY=TEXT",
        help="for the sources; may be repeated, or be a JSON object",
    )
    add("--id-column", metavar="NAME", help="where the ids are in a table, if not under id")
    add("--encoding", metavar="NAME", help="of an id file that is neither UTF-8 nor UTF-16")
    add("-v", "--verbose", action="store_true", help="log each request")


def add_min_score_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--min-score",
        type=float,
        metavar="SCORE",
        help="no winner scores less; the default is min_score in the config",
    )


def add_query_limit_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--budget", type=float, metavar="COST", help="the most that each query may spend")
    add("--timeout", type=float, metavar="SECONDS", help="the longest that each query may take")
    add(
        "--on-error",
        choices=("raise", "degrade"),
        default="raise",
        help="degrade goes on past failed requests",
    )
    add("--concurrency", type=int, default=4, metavar="N", help="how many --queries run at once (default 4)")


def add_fitting_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--recall", type=float, metavar="R", help="the mean recall to reach (default 0.95)")
    add("--confidence", type=float, metavar="P", help="adaptive: reach it with this probability")
    add("--max-rounds", type=int, metavar="N", help="adaptive: the most round trips in sequence")
    add("--unranked", action="store_true", default=None, help="adaptive: find which k, but not their order")
    add(
        "--weights",
        metavar="FILE",
        help='adaptive: a sample of the weights to expect, one {"name": 0.5} a line',
    )
    add(
        "--score",
        metavar="FILE",
        help="a LightGBM, XGBoost or CatBoost model to rank by, in place of the config's score",
    )
    add("--schedule", metavar="NAME", help="pr, mpro, ub: A, B, C, D, learned or names with commas")
    add("--alpha", type=float, metavar="P", help="pr: set its threshold, in place of --recall")


def add_table_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading a table").add_argument
    add("--query-column", metavar="NAME", help="if not query, qid or query_id")
    add("--id-column", metavar="NAME", help="if not id")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ATTRIBUTE=NAME",
        help="a column or SVMlight feature under another name; may be repeated",
    )
    add("--label-column", metavar="NAME", help="of relevance labels, if not label")
    add(
        "--tokens-column",
        action="append",
        default=[],
        metavar="[ATTRIBUTE=]NAME",
        help="of input tokens, if not tokens; may be repeated for each attribute",
    )
    add("--encoding", metavar="NAME", help="if neither UTF-8 nor UTF-16, such as cp1252")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a point or a comma, if the numbers do not show which",
    )
