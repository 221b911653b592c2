import sys
import types

import pytest

from async_topk import load_config


@pytest.fixture(autouse=True)
def loaded(monkeypatch):
    """Stands in for sentence-transformers, and lists the models that were loaded."""
    names = []

    class CrossEncoder:
        """This model prefers texts of many words."""

        def __init__(self, name, **options):
            names.append(name)

        def predict(self, pairs):
            return [len(text.split()) for _, text in pairs]

    module = types.SimpleNamespace(CrossEncoder=CrossEncoder)
    monkeypatch.setitem(sys.modules, "sentence_transformers", module)
    return names


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "topk.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, **options)

    return load
