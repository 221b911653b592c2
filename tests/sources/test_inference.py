"""InferenceSource against the protocol's shapes. tests/services runs it against MLServer."""

import numpy as np
import pytest

from async_topk import ArgumentError, BadIdError, BatchTooLargeError, ReplyError, SourceError, TransientError
from async_topk.sources import InferenceSource
from tests.sources.peer import reply


def output(shape, data, name="score"):
    return {"name": name, "shape": shape, "datatype": "FP64", "data": data, "parameters": None}


async def test_request(peer):
    peer.answer = {"outputs": [output([2], [1, 2])]}
    source = InferenceSource(
        peer.url,
        "my model",
        version=3,
        outputs="score",
        inputs={"item": [["{id}"]], "user": "{context.vector}"},
        datatypes={"user": "FP32"},
        parameters={"shop": "{context.shop}"},
    )
    await source([2**53 + 1, 4], {"vector": [1, 0.5], "shop": "nl"})
    assert peer.requests[0].target == "/v2/models/my%20model/versions/3/infer"
    assert peer.requests[0].json == {
        "inputs": [
            {"name": "item", "shape": [2, 1], "datatype": "INT64", "data": [2**53 + 1, 4]},
            {"name": "user", "shape": [2], "datatype": "FP32", "data": [1, 0.5]},
        ],
        "outputs": [{"name": "score"}],
        "parameters": {"shop": "nl"},
    }


async def test_inputs_from_a_function_are_cached_only_with_a_version(peer):
    def features(ids, context):
        return {"x": np.array([[id_, context["q"]] for id_ in ids], dtype=np.float32)}

    peer.answer = {"outputs": [output([2], [1, 2])]}
    source = InferenceSource(peer.url, "m", inputs=features)
    await source([1, 2], {"q": 9})
    assert peer.requests[0].json["inputs"] == [
        {"name": "x", "shape": [2, 2], "datatype": "FP32", "data": [1, 9, 2, 9]}
    ]
    keys = [
        InferenceSource(peer.url, "m", inputs=features, inputs_version=v).cache_key for v in (None, "1", "2")
    ]
    assert keys[0] is None
    assert len(set(keys)) == 3


@pytest.mark.parametrize(
    ("id_", "datatype"), [("abc", "INT64"), (2**31, "INT32"), (-1, "UINT8"), (2**24 + 1, "FP32")]
)
async def test_an_id_that_would_become_another_is_refused_unsent(peer, id_, datatype):
    with pytest.raises(BadIdError) as caught:
        await InferenceSource(peer.url, "m", datatypes={"ids": datatype})([1, id_], {})
    assert (caught.value.may_be_charged, peer.requests) == (False, [])


@pytest.mark.parametrize(
    ("options", "outputs"),
    [
        ({}, [output([2], [1, None])]),
        ({}, [output([2, 1], [1, None])]),
        ({}, [output([2, 1], [[1], [None]])]),
        ({"outputs": "score"}, [output([2], [8, 9], "other"), output([2], [1, None])]),
        ({"column": 1}, [output([2, 2], [8, 1, 9, None])]),
        ({"column": 1}, [output([2, 2], [[8, 1], [9, None]])]),
    ],
)
async def test_reply_shapes(peer, options, outputs):
    peer.answer = {"id": None, "outputs": outputs}
    assert await InferenceSource(peer.url, "m", **options)(["a", 7], {}) == [1, None]
    assert peer.requests[0].json["inputs"] == [
        {"name": "ids", "shape": [2], "datatype": "BYTES", "data": ["a", "7"]}
    ]


async def test_one_request_fills_several_outputs(peer):
    peer.answer = {"outputs": [output([1], [2], "b"), output([1], [1], "a")]}
    source = InferenceSource(peer.url, "m", outputs=["a", "b"])
    assert await source(["x"], {}) == {"a": [1], "b": [2]}
    assert source["b"].source is source


@pytest.mark.parametrize(
    ("options", "outputs", "cause"),
    [
        ({}, None, "no list of outputs"),
        ({}, [output([2], [1, 2]), output([2], [1, 2], "other")], "set outputs"),
        ({"outputs": "scroe"}, [output([2], [1, 2])], "one named 'scroe'"),
        ({}, [output([1, 2], [0.3, 0.7])], "number of ids asked for is 2"),
        ({}, [output([2], [1, 2, 3])], "but 3 values"),
        ({}, [output([2, 2], [1, 2, 3, 4])], "set column"),
        ({"column": 2}, [output([2, 2], [1, 2, 3, 4])], "no column 2"),
        ({"column": 0}, [output([2, 2], [[1], [2, 3, 4]])], "nested otherwise"),
        ({}, [output([2], ["a", "b"])], "should be a number"),
        ({}, [output([2], None)], "binary"),
    ],
)
async def test_a_doubtful_reply_is_an_error(peer, options, outputs, cause):
    peer.answer = {"outputs": outputs}
    with pytest.raises(ReplyError, match=cause):
        await InferenceSource(peer.url, "m", **options)(["a", "b"], {})


@pytest.mark.parametrize(
    ("answer", "kind"),
    [
        (reply({"error": "inference request batch-size must be <= 8 for 'm'"}, 400), BatchTooLargeError),
        (reply({"error": "no such version"}, 501), SourceError),
        (reply(b"Internal Server Error", 500), TransientError),
    ],
)
async def test_failures(peer, answer, kind):
    peer.answer = answer
    with pytest.raises(SourceError) as caught:
        await InferenceSource(peer.url, "m")(["a"], {})
    assert type(caught.value) is kind


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"datatypes": {"ids": "int64"}}, "did you mean 'INT64'"),
        ({"datatypes": {"id": "INT64"}}, "did you mean 'ids'"),
        ({"inputs": {"q": "{context.q}"}}, "name no id"),
    ],
)
def test_bad_settings_are_refused_at_once(options, cause):
    with pytest.raises(ArgumentError, match=cause):
        InferenceSource("http://a.test", "m", **options)


async def test_a_batching_model_gets_equal_first_dimensions(peer):
    peer.answer = {"outputs": [{"name": "y", "shape": [3], "data": [1, 2, 3]}]}
    inputs = {"item": [["{id}"]], "user": "{context.user}"}
    await InferenceSource(peer.url, "m", inputs=inputs, repeated=["user"])([4, 5, 6], {"user": [0.5, 1.5]})
    item, user = peer.requests[0].json["inputs"]
    assert (item["shape"], user["shape"], user["data"]) == ([3, 1], [3, 2], [0.5, 1.5] * 3)


@pytest.mark.parametrize("said", ["Unexpected inference output 'score' for model 'm'", "no good"])
async def test_a_400_may_come_after_the_model_ran(peer, said):
    peer.answer = reply({"error": said}, 400)
    with pytest.raises(SourceError) as caught:
        await InferenceSource(peer.url, "m")([1], {})
    assert (caught.value.may_be_charged, isinstance(caught.value, BadIdError)) == (True, said == "no good")
