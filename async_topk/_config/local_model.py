"""Builds the source of `type = "local"`, which is a cross-encoder that runs in this process."""

from typing import NoReturn

from async_topk._attribute import Attribute
from async_topk._config.document import Section
from async_topk._errors import SourceError


class _NotLoaded:
    """This takes the model's place offline, where only its attribute's prices and limits matter."""

    def predict(self, pairs: object) -> NoReturn:
        raise SourceError("the config was loaded with offline=True", may_be_charged=False)


def local_attribute(section: Section, *, offline: bool) -> Attribute:
    """Returns the attribute that `Reranker` would make of the model."""
    # Imported here so that a config with no sources does not wait for aiohttp.
    from async_topk._reranker.scorers import attributes_of

    section.require("model")
    name = section.get("model", str, "")
    if offline:
        return attributes_of(_NotLoaded())[0]
    folder = section.path("model")
    with section.blamed("model"):
        return attributes_of(folder if name and folder.is_dir() else name)[0]
