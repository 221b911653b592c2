"""Feast, MLServer, Infinity and llama.cpp, loaded with data that the tests know."""

import json
import math
import shutil
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from async_topk._data import load_flights
from tests.services.launching import SCRIPTS, free_ports, installed, run, serving

FEAST_COLUMNS = ("distance", "seats", "wind_speed", "precip", "visib", "dep_delay")
MLSERVER_COLUMNS = ("air_time", "arr_delay")
INFINITY_KEY = "key-of-the-test-server"

_DAYS = 3


class Server(NamedTuple):
    """A real service that is running."""

    url: str
    log: Path


def served_days():
    """`{flight id: {column: value}}` for each of a few days that fitting never sees."""
    flights = load_flights()
    names = [attribute.name for attribute in flights.attributes]
    return [
        {
            f"{date}/{id_}": dict(zip(names, row, strict=True))
            for id_, row in zip(ids, values.tolist(), strict=True)
        }
        for date, ids, values in list(zip(flights.test.queries, flights.test.ids, flights.test, strict=True))[
            :_DAYS
        ]
    ]


def _write_rows(folder, columns):
    rows = {id_: row for day in served_days() for id_, row in day.items()}
    table = {
        name: [None if math.isnan(row[name]) else row[name] for row in rows.values()] for name in columns
    }
    (folder / "rows.json").write_text(json.dumps({"flight_id": list(rows), **table}))


@contextmanager
def feast_server(folder):
    programs = installed("feast", "feast==0.68.0")
    _write_rows(folder, FEAST_COLUMNS)
    run([programs / "python", SCRIPTS / "load_feast.py"], folder)
    (port,) = free_ports(1)
    url = f"http://127.0.0.1:{port}"
    # With Feast's defaults, so that the worker restarts every 1,000 requests or so.
    command = [programs / "feast", "serve", "-h", "127.0.0.1", "-p", str(port)]
    with serving(command, folder, f"{url}/health", HOME=str(folder)) as log:
        yield Server(url, log)


@contextmanager
def mlserver_server(folder):
    programs = installed("mlserver", "mlserver==1.7.1")
    _write_rows(folder, MLSERVER_COLUMNS)
    shutil.copy(SCRIPTS / "mlserver_models.py", folder)
    classes = dict.fromkeys(MLSERVER_COLUMNS, "Column") | {"bill": "Bill", "arithmetic": "Arithmetic"}
    for name, kind in classes.items():
        (folder / name).mkdir()
        model = {"name": name, "implementation": f"mlserver_models.{kind}", "parameters": {"version": "v1"}}
        (folder / name / "model-settings.json").write_text(json.dumps(model))
    port, grpc_port = free_ports(2)
    settings = {"host": "127.0.0.1", "http_port": port, "grpc_port": grpc_port, "metrics_endpoint": None}
    # Its worker processes crash with current uvloop.
    (folder / "settings.json").write_text(json.dumps(settings | {"parallel_workers": 0}))
    url = f"http://127.0.0.1:{port}"
    ready = [f"{url}/v2/models/{name}/ready" for name in classes]
    with serving([programs / "mlserver", "start", "."], folder, *ready, PYTHONPATH=str(folder)) as log:
        yield Server(url, log)


@contextmanager
def infinity_server(folder, pairs):
    """Also yields the model's own score for each (query, text), computed without the server."""
    programs = installed("infinity", "torch==2.13.0", "infinity-emb[server,torch,logging]==0.0.78")
    (folder / "pairs.json").write_text(json.dumps(pairs))
    homes = {"HF_HOME": str(folder / "hub"), "INFINITY_HOME": str(folder / "home")}
    run([programs / "python", SCRIPTS / "make_reranker.py"], folder, **homes)
    (port,) = free_ports(1)
    url = f"http://127.0.0.1:{port}"
    options = (
        f"--model-id model --served-model-name tiny --host 127.0.0.1 --port {port} --engine torch"
        f" --device cpu --no-model-warmup --api-key {INFINITY_KEY}"
    )
    with serving(
        [programs / "infinity_emb", "v2", *options.split()], folder, f"{url}/health", **homes
    ) as log:
        yield Server(url, log), json.loads((folder / "scores.json").read_text())


@contextmanager
def llama_server(folder):
    programs = installed("llama", "llama-cpp-python[server]", "gguf")
    run([programs / "python", SCRIPTS / "make_judge.py"], folder)
    (port,) = free_ports(1)
    url = f"http://127.0.0.1:{port}/v1"
    options = (
        f"--model judge.gguf --chat_format chatml --host 127.0.0.1 --port {port} --interrupt_requests false"
    )
    with serving(
        [programs / "python", "-m", "llama_cpp.server", *options.split()], folder, f"{url}/models"
    ) as log:
        yield Server(url, log)
