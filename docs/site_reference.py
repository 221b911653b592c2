"""Keeps private fields out of the constructors that the reference shows."""

from typing import Any

import griffe


class PublicParameters(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        constructor = cls.members.get("__init__")
        if isinstance(constructor, griffe.Function):
            public = (each for each in constructor.parameters if not each.name.startswith("_"))
            constructor.parameters = griffe.Parameters(*public)
