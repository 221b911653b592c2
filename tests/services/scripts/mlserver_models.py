"""The models that MLServer serves. Runs in MLServer's environment."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
from mlserver import MLModel
from mlserver.codecs import NumpyCodec, StringCodec
from mlserver.types import InferenceResponse

ROWS = json.loads(Path("rows.json").read_text())
POSITIONS = {flight: position for position, flight in enumerate(ROWS["flight_id"])}
SERVED = Counter()


def reply(model, **outputs):
    encoded = [NumpyCodec.encode_output(name, np.array(data, dtype=float)) for name, data in outputs.items()]
    return InferenceResponse(model_name=model.name, outputs=encoded)


class Column(MLModel):
    """Looks up the column that it is named after. An unknown flight raises, which makes a 500."""

    async def predict(self, request):
        flights = StringCodec.decode_input(request.inputs[0])
        values = [ROWS[self.name][POSITIONS[flight]] for flight in flights]
        SERVED[self.name] += len(values)
        return reply(self, value=values)


class Bill(MLModel):
    """The number of values that each named model has served."""

    async def predict(self, request):
        return reply(self, served=[SERVED[name] for name in StringCodec.decode_input(request.inputs[0])])


class Arithmetic(MLModel):
    """A model whose outputs a test can work out for itself."""

    async def predict(self, request):
        rows = NumpyCodec.decode_input(request.inputs[0])
        return reply(self, same=rows, total=rows.sum(axis=1), largest=rows.max(axis=1))
