"""Makes the `Reranker` that `rerank` and `serve` run, from `--model` or from the config."""

import os
from argparse import ArgumentParser, Namespace
from typing import Any

from async_topk._checks import real_number
from async_topk._cli.flags import DEFAULT_CONFIG
from async_topk._cli.inputs import config_of
from async_topk._config import Config
from async_topk._errors import ArgumentError
from async_topk._reranker import Reranker
from async_topk._reranker.scorers import attributes_of
from async_topk._tuning import SelfTuning


def add_reranker_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the reranker").add_argument
    add("--model", metavar="NAME", help="a cross-encoder's name or folder, to run on this machine")
    add(
        "-c",
        "--config",
        metavar="FILE",
        help=f"names the reranker in place of --model (default {DEFAULT_CONFIG})",
    )
    add("-k", type=int, help="how many winners; the default is that of [self_tuning], or 10")
    add("--recall", type=float, metavar="R", help="the mean share of the true top k to find (default 0.95)")
    add("--max-rounds", type=int, metavar="N", help="the most round trips in sequence")
    add("--self-tuning", metavar="FOLDER", help="keep what is learned there, and not only in memory")


def reranker_config_of(options: Namespace) -> Config:
    """Loads the config, or the model, for which it returns a config with nothing else in it."""
    if options.model is None:
        if options.config is None and not os.path.exists(DEFAULT_CONFIG):
            raise ArgumentError(
                f"give --model NAME, or a config that names a reranker, such as {DEFAULT_CONFIG}"
            )
        return config_of(options)
    if options.config is not None:
        raise ArgumentError(
            'give --model or --config, not both; a config names a model with source.type = "local"'
        )
    return Config(tuple(attributes_of(options.model)), cache=None, id_type="text")


def tuning_of(options: Namespace, config: Config) -> dict[str, Any]:
    """Returns the arguments of `SelfTuning`. A flag wins over the config's `[self_tuning]`."""
    flags = {
        "folder": options.self_tuning,
        "k": options.k,
        "recall": options.recall,
        "max_rounds": options.max_rounds,
    }
    given = {name: value for name, value in flags.items() if value is not None}
    return {"folder": None, **(config._tuning or {}), **given}


def reranker_of(options: Namespace, config: Config) -> Reranker:
    tuning = tuning_of(options, config)
    goal: dict[str, Any]
    if "recall" in tuning and real_number("--recall", tuning["recall"], above=0, maximum=1) == 1:
        goal = {"k": tuning.get("k"), "recall": 1}
    else:
        goal = {"strategy": SelfTuning(**tuning)}
    if config.score is not None:
        return Reranker(config.blocking_client(), **goal)
    return Reranker(
        config.attributes, cache=config.cache, background_allowance=config.background_allowance, **goal
    )
