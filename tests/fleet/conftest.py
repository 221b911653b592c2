import signal
import socket
import subprocess
import time

import pytest
from redis import Redis

from tests.services.launching import free_ports

PASSWORD = "hunter2-of-the-tests"


class RedisServer:
    """A redis-server of the test's own, on loopback, that saves nothing."""

    def __init__(self, folder):
        self._folder = folder
        [self.port] = free_ports(1)
        self.url = f"redis://:{PASSWORD}@127.0.0.1:{self.port}/0"

    def run(self, *command):
        with Redis.from_url(self.url) as redis:
            return redis.execute_command(*command)

    def start(self, *more):
        options = ["--bind", "127.0.0.1", "--port", str(self.port), "--requirepass", PASSWORD, "--save", ""]
        self._process = subprocess.Popen(
            ["redis-server", *options, *more], cwd=self._folder, stdout=subprocess.DEVNULL
        )
        while self._process.poll() is None:
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", self.port)):
                    return
            time.sleep(0.01)
        raise RuntimeError("redis-server did not start")

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def kill(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture
def redis_server(tmp_path):
    server = RedisServer(tmp_path)
    server.start()
    yield server
    server.kill()
