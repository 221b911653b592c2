"""Makes the reference show only the constructors and parameters that a user calls."""

from importlib import import_module
from typing import Any

import griffe

# The library makes these and hands them to the user.
RETURNED = {
    "AttributeBill",
    "Bill",
    "Config",
    "Evaluation",
    "Event",
    "Explanation",
    "History",
    "Hit",
    "Hits",
    "Item",
    "Progress",
    "QueryError",
    "Report",
    "Result",
    "Strategy",
    "Stream",
    "TuningStatus",
}


class PublicConstructors(griffe.Extension):
    """This extension hides private parameters, and the constructors of classes that the library makes."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        constructor = cls.members.get("__init__")
        if not isinstance(constructor, griffe.Function):
            return
        made_by_fit = any(each.callable_path.endswith(".made_by_fit") for each in cls.decorators)
        if made_by_fit or cls.name in RETURNED:
            cls.del_member("__init__")
        else:
            public = (each for each in constructor.parameters if not each.name.startswith("_"))
            constructor.parameters = griffe.Parameters(*public)
            for parameter in constructor.parameters:
                # A private constant's name tells a reader nothing, so its value is shown, or else dots.
                if (name := str(parameter.default)).startswith("_"):
                    value = getattr(import_module(cls.module.path), name)
                    parameter.default = repr(value) if type(value) in (int, float, str) else "..."
