import pytest

from async_topk import load_config


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "topk.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, **options)

    return load
