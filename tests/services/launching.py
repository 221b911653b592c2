"""Installs real servers, each in its own virtual environment, and runs them on loopback."""

import fcntl
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

SCRIPTS = Path(__file__).parent / "scripts"
ENVIRONMENTS = Path(
    os.environ.get("ASYNC_TOPK_SERVICES") or Path(__file__).parents[2] / ".services"
).absolute()

# Generous, since a busy machine is slow and a server that exits is noticed at once.
START_SECONDS = 600

_QUIET = {
    "DO_NOT_TRACK": "1",
    "HF_HUB_OFFLINE": "1",
    "INFINITY_ANONYMOUS_USAGE_STATS": "0",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONUNBUFFERED": "1",
}


def installed(name, *requirements):
    """The bin folder of an environment that has the requirements, installed one after another."""
    folder = ENVIRONMENTS / name
    stamp = folder / "installed.txt"
    wanted = "\n".join((str(folder), *requirements))
    ENVIRONMENTS.mkdir(parents=True, exist_ok=True)
    with open(ENVIRONMENTS / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (stamp.exists() and stamp.read_text() == wanted and (folder / "bin/python").exists()):
            run([sys.executable, "-m", "venv", "--clear", folder], ENVIRONMENTS)
            for requirement in requirements:
                run([folder / "bin/python", "-m", "pip", "install", "--quiet", requirement], ENVIRONMENTS)
            stamp.write_text(wanted)
    return folder / "bin"


def _variables(extra):
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return inherited | _QUIET | extra


def run(command, folder, **variables):
    done = subprocess.run(command, cwd=folder, env=_variables(variables), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}")


def free_ports(count):
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


@contextmanager
def serving(command, folder, *health_urls, **variables):
    """Runs a server until the block ends, and yields the path of its log."""
    log = folder / "server.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=_variables(variables),
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + START_SECONDS
        while not all(map(_answers, health_urls)):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command} did not start:\n{log.read_text()[-4000:]}")
            time.sleep(0.2)
        yield log
    finally:
        # The whole group, because servers fork workers. They hold nothing worth a graceful stop.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _answers(url):
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with without_proxy.open(url, timeout=5):
            return True
    except urllib.error.HTTPError as refusal:
        refusal.close()
    except OSError:
        pass
    return False
