"""The TOML file that describes attributes, sources, limits, retries and the cache."""

from async_topk._config.loading import Config, load_config

__all__ = ["Config", "load_config"]
