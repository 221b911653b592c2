"""Opens the files that LightGBM, XGBoost and CatBoost save. None of them can hold code, as a pickle does."""

import json
import re
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from async_topk._errors import ArgumentError, FormatError
from async_topk._files.text import FilePath, TextFile
from async_topk._loop_thread import in_new_thread
from async_topk._search.models.xgboost import FROM_ESTIMATOR

_MAX_BYTES = 2 << 30
_CATBOOST_CLASSIFIERS = ("Logloss", "CrossEntropy", "MultiClass", "MultiClassOneVsAll", "Focal")


class _Saved(NamedTuple):
    """A file's library, and a function from that library's module to the model."""

    library: str
    load: Callable[[Any], object]


def load_model(path: FilePath) -> object:
    """The model that a file holds, whatever the file is called. It scores as the object that saved it did."""
    file = TextFile(path, max_bytes=_MAX_BYTES)
    saved = _recognised(file)
    try:
        module = import_module(saved.library)
    except ImportError:
        raise ArgumentError(f"{file.name} needs its library: pip install {saved.library}") from None
    try:
        # The libraries read with OpenMP, whose workers a fork would lose.
        return in_new_thread(partial(saved.load, module))
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise FormatError(f"{file.name} is damaged, or is not a model: {reason}") from None


def _recognised(file: TextFile) -> _Saved:
    if file.head.startswith(b"CBM1"):
        return _Saved("catboost", partial(_catboost, file.read_bytes(), "cbm"))
    if file.head.startswith(b"{L\0"):
        return _Saved("xgboost", partial(_xgboost, file.read_bytes()))
    text = "\n".join(map(str.rstrip, file.read().strip().splitlines())) + "\n"
    if text.startswith("tree\n"):
        return _Saved("lightgbm", partial(_lightgbm, text))
    if not re.match(r'\{\s*"', text):
        raise FormatError(
            f"{file.name} is not a model as the save_model of LightGBM, XGBoost or CatBoost writes it; "
            "a pickle is never opened, since it can hold code"
        )
    if re.search(r'"features_info"\s*:', text):
        return _Saved("catboost", partial(_catboost, text.encode(errors="surrogateescape"), "json"))
    # XGBoost's own parser takes neither every kind of space nor text that is not ASCII.
    return _Saved("xgboost", lambda module: _xgboost(json.dumps(json.loads(text)).encode(), module))


def _lightgbm(text: str, lightgbm: Any) -> object:
    if "\nend of parameters\n" not in text:
        raise ValueError("it is cut off")
    # LightGBM looks for the categories on the last line only.
    text = re.sub(r"(?ms)^(pandas_categorical:[^\n]*\n).*", r"\1", text)
    # With the sizes, LightGBM reads its trees in threads, where a damaged one ends the process.
    text = re.sub(r"(?m)^tree_sizes=.*\n", "", text)
    # Scores need no training parameters, and an older LightGBM fails or prints on those that it lacks.
    return lightgbm.Booster(model_str=re.sub(r"(?ms)^parameters:\n.*^end of parameters\n", "", text))


def _xgboost(content: bytes, xgboost: Any) -> object:
    booster = xgboost.Booster(model_file=bytearray(content))
    if booster.attr("scikit_learn") is not None:
        booster.set_attr(**{FROM_ESTIMATOR: "yes"})
    return booster


def _catboost(content: bytes, form: str, catboost: Any) -> object:
    """The file does not name its class, which decides if a prediction is a margin, a mean or a chance."""
    if form == "json":
        # CatBoost itself reads a file that is cut off or lacks a number, and then scores wrongly.
        document = json.loads(content)
        for part in ("oblivious_trees", "trees", "scale_and_bias"):
            _check_numbers(part, document.get(part, []))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model")
        path.write_bytes(content)
        model = catboost.CatBoost().load_model(str(path), form)
        loss = model.get_all_params().get("loss_function", "").partition(":")[0]
        if loss in _CATBOOST_CLASSIFIERS:
            return catboost.CatBoostClassifier().load_model(str(path), form)
        if loss in ("Poisson", "Tweedie"):
            return catboost.CatBoostRegressor().load_model(str(path), form)
        return model


def _check_numbers(key: str, value: object) -> None:
    """CatBoost's trees hold only numbers, but for the type of each split. A lone leaf has null for splits."""
    if isinstance(value, dict):
        for inner_key, inner in value.items():
            _check_numbers(inner_key, inner)
    elif isinstance(value, list):
        for inner in value:
            _check_numbers(key, inner)
    elif type(value) not in (int, float) and key not in ("split_type", "splits"):
        raise ValueError(f"{key} holds {json.dumps(value)}, which is not a number")
