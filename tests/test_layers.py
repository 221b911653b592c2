"""Holds the architecture. Every import counts, also those for typing and those inside functions."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "async_topk"

# A module may import from its own part and from the parts on the lines above it.
LAYERS = [
    "_types _errors _checks _secrets _moved _version _categories _traits _limits _attribute _events _result",
    "_source _replies",
    "_files _caches _loop_thread _passages sources",
    "_history _collections",
    "_data _search",
    "_strategies redis mock_server",
    "_evaluation _scheduler",
    "_client _blocking _tuning",
    "_reranker",
    "_config integrations",
    "_serve",
    "_cli",
    "__init__ __main__",
]
SCHEDULER_LAYERS = [
    "tokens cache_keys known tuner many telemetry",
    "arguments endpoint ledger",
    "failures pace runtime",
    "supply",
    "state",
    "fetch source_warnings audit",
    "launcher",
    "query",
    "observation",
    "background",
    "outcome",
]


def name_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def import_graph():
    # The two folders that are links are not entered by a recursive glob.
    paths = {path for folder in ("", "sources", "mock_server") for path in (PACKAGE / folder).rglob("*.py")}
    graph = {name_of(path): set() for path in paths}
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name_of(path)] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name_of(path)] |= {name if name in graph else node.module for name in inner}
    return {name: imported & graph.keys() for name, imported in graph.items()}


def upward_imports(graph, layers, prefix):
    level = {part: number for number, line in enumerate(layers) for part in line.split()}

    def level_of(name):
        return level[f"{name}.__init__".removeprefix(prefix).split(".")[0]]

    inside = {
        name for name in graph if f"{name}.".startswith(prefix) and (graph[name] or name + "." != prefix)
    }
    return [
        (name, other) for name in inside for other in graph[name] & inside if level_of(other) > level_of(name)
    ]


def test_no_files_import_each_other_in_a_circle():
    graph = import_graph()
    assert "async_topk._source" in graph["async_topk.sources._base"]
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    ("layers", "prefix"), [(LAYERS, "async_topk."), (SCHEDULER_LAYERS, "async_topk._scheduler.")]
)
def test_no_layer_imports_from_one_above_it(layers, prefix):
    graph = import_graph()
    assert upward_imports(graph, layers, prefix) == []
    assert upward_imports(graph, layers[::-1], prefix) != []


def test_a_request_knows_nothing_of_its_query():
    imported = import_graph()["async_topk._scheduler.fetch.request"]
    assert not imported & {f"async_topk._scheduler.{name}" for name in ("state", "query", "runtime")}
