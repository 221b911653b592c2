import numpy as np

from async_topk._data import SLICE, load_flights


def test_the_bundled_data_stays_small():
    assert sum(file.stat().st_size for file in SLICE.parent.iterdir()) <= 300_000


def test_test_days_are_whole_and_unseen():
    _, train, test = load_flights()
    assert (len(train), len(test)) == (58, 15)
    assert not set(train.queries) & set(test.queries)
    assert len(train[0]) == 842  # Every departure of 1 January.
    assert all(len(set(ids)) == len(ids) for ids in train.ids + test.ids)


def test_a_flight_has_its_published_values():
    train = load_flights().train
    row = train[train.queries.index("2013-01-01")][train.ids[0].index("UA1545/EWR")]
    assert row.tolist() == [1400, 149, 12.659, 0, 10, 2, 227, 11]


def test_declared_bounds_hold_and_gaps_are_kept():
    attributes, train, test = load_flights()
    values = np.concatenate([*train, *test])
    low, high = np.array([attribute.bounds for attribute in attributes]).T
    assert (np.nanmin(values, axis=0) >= low).all()
    assert (np.nanmax(values, axis=0) <= high).all()
    assert np.isnan(values).any()
