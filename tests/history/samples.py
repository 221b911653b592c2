"""The small history that each format's tests spell in their own way."""

from async_topk import Attribute

ATTRIBUTES = [Attribute("price", 1), Attribute("click_rate", 1, missing=-1)]
VALUES = [[[1234.5, 0.25], [-2, -1]], [[3, 1]]]
IDS = (("007", "1.10"), ("Zoë",))


def listed(past):
    return [matrix.tolist() for matrix in past]
