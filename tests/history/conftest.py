import pytest

from async_topk import read_history
from tests.history.samples import ATTRIBUTES


@pytest.fixture
def read(tmp_path):
    def read(content, attributes=ATTRIBUTES, **options):
        path = tmp_path / "past"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_history(path, attributes, **options)

    return read
