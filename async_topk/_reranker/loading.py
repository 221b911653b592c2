"""Loads a sentence-transformers model by name, and tells one model from another."""

import hashlib
import math
import os
import sys
from typing import Any

from async_topk._errors import ArgumentError
from async_topk._source import describe

# Training changes nearly every weight, so a sample of each tensor tells two models apart.
_SAMPLED_WEIGHTS = 256
_RANGES = {"Sigmoid": (0.0, 1.0), "Identity": (-math.inf, math.inf)}


def load_model(name: str | os.PathLike[str]) -> Any:
    """A `CrossEncoder`, from a folder or the Hugging Face hub. Only this imports torch."""
    name = os.path.expanduser(name)
    if not name.strip():
        raise ArgumentError("the model's name is empty")
    if "://" in name:
        raise ArgumentError("the scorer is a URL; for a service, give RerankSource(url, service=...)")
    try:
        from sentence_transformers import CrossEncoder
    except ImportError as error:
        raise ArgumentError(
            f"running the model {name!r} needs sentence-transformers ({error}); "
            "install the `local` extra, as in: pip install 'async-topk[local]'"
        ) from error
    try:
        return CrossEncoder(name)
    except Exception as error:
        raise ArgumentError(
            f"cannot load the model {name!r}; give a cross-encoder's folder, or its name on the Hugging Face "
            f"hub, from which `hf download NAME` installs it for use offline. {describe(error)}"
        ) from error


def refuse_unusable(model: Any) -> None:
    if isinstance(model, type) or not callable(model.predict):
        raise ArgumentError("the scorer must be a model that is loaded, with a method predict(pairs)")
    labels = getattr(model, "num_labels", 1)
    if isinstance(labels, int) and labels != 1:
        raise ArgumentError(
            f"the model gives {labels} numbers for each pair, and a reranker needs one; "
            "give a function of (query, texts) that picks the score"
        )


def range_of(model: Any) -> tuple[float, float] | None:
    """The lowest and the highest score that a cross-encoder can give, if its activation tells."""
    return _RANGES.get(type(getattr(model, "activation_fn", None)).__name__)


def runs_on_torch(model: Any) -> bool:
    torch = sys.modules.get("torch")
    return bool(
        torch and isinstance(model, torch.nn.Module) and getattr(model, "backend", "torch") == "torch"
    )


def most_tokens(model: Any) -> int | None:
    """The length at which the model cuts a pair short. Older releases know it by the second name."""
    most = getattr(model, "max_seq_length", None) or getattr(model, "max_length", None)
    return most if isinstance(most, int) else None


def name_of(model: Any) -> str:
    """The model's class, and the name that it was loaded by if it says."""
    name = getattr(getattr(model, "config", None), "name_or_path", None) or getattr(model, "model_name", "")
    return f"{type(model).__module__}.{type(model).__qualname__}:{name if isinstance(name, str) else ''}"


def identity_of(model: Any) -> str | None:
    """A digest of what a torch model's scores depend on, wherever it was loaded from. None for another."""
    if not runs_on_torch(model):
        return None
    activation = getattr(model, "activation_fn", None)
    settings = [
        type(model).__qualname__,
        getattr(activation, "__qualname__", type(activation).__qualname__),
        most_tokens(model),
        (getattr(model, "prompts", None) or {}).get(getattr(model, "default_prompt_name", None)),
    ]
    digest = hashlib.sha256(repr(settings).encode())
    for tensor in model.parameters():
        weights = tensor.detach().flatten()
        digest.update(weights[:: len(weights) // _SAMPLED_WEIGHTS + 1].float().cpu().numpy().tobytes())
    return digest.hexdigest()[:32]
