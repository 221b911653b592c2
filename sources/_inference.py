"""A source for the Open Inference Protocol, which KServe, MLServer and Triton speak."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from async_topk._checks import suggestion, whole_number
from async_topk._errors import ArgumentError, BadIdError, ReplyError, SourceError
from async_topk._source import Attempt
from async_topk._types import Id
from async_topk.sources._address import UrlTemplate, escape_value, named_settings
from async_topk.sources._base import call_before_sending, distinct_names, nonempty_text
from async_topk.sources._failures import Refusal, error_for_refusal
from async_topk.sources._json import numbers
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import OF_CANDIDATES, Inputs, Tree

_BAD_SETUP = re.compile(
    r"\boutput|FP16|unexpected (shape|inference)|batch size does not match", re.IGNORECASE
)


class InferenceSource(RemoteSource):
    """A model's outputs, one row for each id.

        InferenceSource("http://models:8080", "ranker", outputs="score")

    Servers send both NaN and infinity as `null`, so both arrive as no value. Binary tensors are not read,
    and an input cannot hold NaN. A Triton model that batches needs the same first dimension in every input.

    Args:
        url: The server's address.
        model: The model's name.
        version: The model's version. The default is the server's choice.
        outputs: One output's name, or a list, which one request fills. None takes the model's only output.
        inputs: `{name: template}`, by default `{"ids": "{ids}"}`, which has shape `[n]`. `[["{id}"]]` has
            shape `[n, 1]`. It may also be a blocking or async function `(ids, context) -> {name: array}`.
        repeated: The inputs that are the same for every candidate and are sent once for each, as a
            batching model needs.
        datatypes: `{input name: datatype}`. The default is a NumPy array's own, or else `BYTES`, `FP64`,
            `INT64` or `BOOL`, by each batch's data.
        column: Which of several numbers in an output's row to take, such as one class's probability.
        parameters: The request's `parameters`, as a template.
        inputs_version: Names what an `inputs` function returns. Without it, such a source is never cached.
        options: Those of `HttpOptions`.
    """

    _repeated: tuple[str, ...] = ()

    def __init__(
        self,
        url: str,
        model: str,
        *,
        version: str | int | None = None,
        outputs: str | Sequence[str] | None = None,
        inputs: Mapping[str, Any] | Callable[[list[Any], Any], Any] | None = None,
        repeated: Sequence[str] = (),
        datatypes: Mapping[str, str] | None = None,
        column: int | None = None,
        parameters: Mapping[str, Any] | None = None,
        inputs_version: str | None = None,
        **options: Unpack[HttpOptions],
    ) -> None:
        route = f"/v2/models/{escape_value(nonempty_text('model', model))}"
        if version is not None:
            route += f"/versions/{escape_value(nonempty_text('version', str(version)))}"
        super().__init__(UrlTemplate(url, route=f"{route}/infer"), options)
        listed = [outputs] if isinstance(outputs, str) else outputs
        self._outputs = () if listed is None else distinct_names("outputs", listed)
        self._fields = None if isinstance(outputs, str | None) else self._outputs
        self._column = None if column is None else whole_number("column", column, minimum=0)
        self._parameters = Tree(named_settings(parameters, "parameters"), "parameters")

        self._repeated = distinct_names("repeated", repeated) if repeated else ()
        self._datatypes = dict(named_settings(datatypes, "datatypes"))
        for name, datatype in self._datatypes.items():
            if datatype not in DATATYPES:
                hint = suggestion(str(datatype).upper(), DATATYPES)
                raise ArgumentError(f"datatypes.{name} cannot be {datatype!r}; {hint}")

        self._inputs: Tree | Callable[[list[Any], Any], Any]
        names = set(self._parameters.names)
        if callable(inputs):
            self._inputs, described = inputs, None
            names.add("ids")
        else:
            described = {"ids": "{ids}"} if inputs is None else named_settings(inputs, "inputs")
            self._inputs = Tree(described, "inputs")
            names |= self._inputs.names
            if not names & OF_CANDIDATES:
                raise ArgumentError("inputs name no id: put {ids} or {id} in one of them")
            for option, named in (("datatypes", self._datatypes), ("repeated", self._repeated)):
                if unknown := [name for name in named if name not in described]:
                    hint = suggestion(unknown[0], described)
                    raise ArgumentError(f"{option} names {unknown[0]!r}, which is no input; {hint}")
        identity = [self._outputs, described, self._datatypes, column, parameters, inputs_version]
        self._settle(names, *identity, *self._repeated)
        if described is None and inputs_version is None:
            self.cache_key = None

    async def _body(self, attempt: Attempt, inputs: Inputs) -> Any:
        ids = inputs.ids
        if isinstance(self._inputs, Tree):
            arrays = self._inputs.fill(inputs)
        else:
            arrays = await call_before_sending(attempt, "inputs", self._inputs, ids, inputs.context)
        if not isinstance(arrays, Mapping):
            message = f"the inputs function must return {{name: array}}, not {type(arrays).__name__}"
            raise SourceError(message, may_be_charged=False)
        tensors = [tensor(name, data, self._datatypes.get(name), set(ids)) for name, data in arrays.items()]
        for each in tensors:
            if each["name"] in self._repeated:
                each |= {"shape": [len(ids), *each["shape"]], "data": each["data"] * len(ids)}
        body: dict[str, Any] = {"inputs": tensors}
        if self._outputs:
            body["outputs"] = [{"name": name} for name in self._outputs]
        if parameters := self._parameters.fill(inputs):
            body["parameters"] = parameters
        return body

    def _known_failure(self, refusal: Refusal, ids: list[Id], sent: Any) -> SourceError | None:
        status, _, words, message = refusal
        # KServe answers 501 to an unknown version, and 400 after the model has run if an output is unusable.
        if status == 501 or (status == 400 and _BAD_SETUP.search(words)):
            return SourceError(message)
        if status == 400 and isinstance(error := error_for_refusal(refusal, ids), BadIdError):
            error.may_be_charged = True
            return error
        return None

    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        outputs = reply.get("outputs") if isinstance(reply, dict) else None
        if not isinstance(outputs, list) or not all(isinstance(output, dict) for output in outputs):
            raise ReplyError("the reply is not the Open Inference Protocol's: it has no list of outputs")
        if self._fields is not None:
            return {name: self._rows(_named_output(outputs, name), ids) for name in self._fields}
        return self._rows(_named_output(outputs, self._outputs[0] if self._outputs else None), ids)

    def _rows(self, output: dict[str, Any], ids: list[Id]) -> list[Any]:
        what = f"output {output.get('name')!r}"
        shape, data = output.get("shape"), output.get("data")
        if not (isinstance(data, list) and isinstance(shape, list) and all(type(n) is int for n in shape)):
            raise ReplyError(f"{what} needs a shape and a list of data; binary tensors are not read")
        if list in map(type, data):
            nested = np.array(data, dtype=object)
            if list(nested.shape) != shape:
                raise ReplyError(f"{what} has shape {shape}, but its data is nested otherwise")
            data = nested.ravel().tolist()
        if len(data) != math.prod(shape):
            raise ReplyError(f"{what} has shape {shape}, but {len(data)} values")
        if (shape or [1])[0] != len(ids):
            raise ReplyError(f"{what} has shape {shape}, but the number of ids asked for is {len(ids)}")
        width = len(data) // len(ids)
        if self._column is None and width != 1:
            raise ReplyError(f"{what} has {width} values for each id; set column to choose one")
        if self._column is not None and self._column >= width:
            raise ReplyError(f"{what} has {width} values for each id, so it has no column {self._column}")
        return numbers(data[self._column or 0 :: width], ids, what, output["name"] if self._fields else None)


def _named_output(outputs: list[dict[str, Any]], name: str | None) -> dict[str, Any]:
    """Servers may send outputs that were not asked for, in any order."""
    matches = [output for output in outputs if name in (None, output.get("name"))]
    if len(matches) != 1:
        problem = "set outputs to the one to use" if name is None else f"one named {name!r} is needed"
        raise ReplyError(f"the reply has outputs {[output.get('name') for output in outputs]}; {problem}")
    return matches[0]


_NUMPY_TYPES = {
    "BOOL": "bool",
    **{f"INT{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"UINT{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
    **{f"FP{bits}": f"float{bits}" for bits in (16, 32, 64)},
}
_BY_NUMPY_TYPE = {numpy_type: datatype for datatype, numpy_type in _NUMPY_TYPES.items()}
DATATYPES = (*_NUMPY_TYPES, "BYTES")


def tensor(name: str, data: Any, datatype: str | None, ids: set[Id]) -> dict[str, Any]:
    # As objects, so that numpy does not round large integers or turn numbers into text.
    array = np.atleast_1d(np.array(data, dtype=object))
    values = [value.item() if isinstance(value, np.generic) else value for value in array.ravel()]
    if not all(isinstance(value, str | int | float) for value in values):
        message = f"input {name!r} must be text or numbers, in rows of equal length"
        raise SourceError(message, may_be_charged=False)
    datatype = datatype or _BY_NUMPY_TYPE.get(str(getattr(data, "dtype", ""))) or _datatype_of(values)
    try:
        converted = _converted(values, datatype, ids)
    except (ValueError, OverflowError):
        raise BadIdError(f"input {name!r} has a value that is no {datatype}", may_be_charged=False) from None
    return {"name": name, "shape": list(array.shape), "datatype": datatype, "data": converted}


def _datatype_of(values: list[Any]) -> str:
    if any(isinstance(value, str) for value in values):
        return "BYTES"
    if any(isinstance(value, float) for value in values):
        return "FP64"
    return "BOOL" if all(isinstance(value, bool) for value in values) else "INT64"


def _converted(values: list[Any], datatype: str, ids: set[Id]) -> list[Any]:
    """Raises rather than wrap, truncate or round, which would score another id."""
    if datatype == "BYTES":
        return [str(value) for value in values]
    if datatype.startswith("FP"):
        floats = [float(value) for value in values]
        largest_exact = 2 ** (np.finfo(_NUMPY_TYPES[datatype]).nmant + 1)
        rounded = any(abs(float(id_)) >= largest_exact for id_ in ids.intersection(values))
        if rounded or not np.isfinite(floats).all():
            raise ValueError
        return floats
    whole = [int(value) for value in values]
    if any(isinstance(value, float) and not value.is_integer() for value in values):
        raise ValueError
    if datatype == "BOOL":
        if not set(whole) <= {0, 1}:
            raise ValueError
        return [bool(number) for number in whole]
    limits = np.iinfo(_NUMPY_TYPES[datatype])
    if not all(limits.min <= number <= limits.max for number in whole):
        raise ValueError
    return whole
