"""The passage search: Adaptive's plan for queries that come with a question and texts.

Inputs (inputs.py). The attributes of the first stage are read for every row. With the passages' features and
the caller's order, they are the inputs x of a row.

Model (model.py, learning.py). A query's scores y, as normal scores, are a Gaussian process:

    y = level + x . slopes + e,    Cov(e) = s^2 (sum over j of weight[j] K[j]).

Each kernel K[j] is one way in which two rows can be alike. The scale s belongs to the query.

Belief (belief.py). Each score that is bought updates the mean and the variance of every other row, and s.
A row's chance is that of beating the likely k-th score t, at which k - 1/2 rows are expected above t.

Buying (buying.py). Rows are in order of chance for their price. The knob is the least chance that is worth an
average price. The last round buys every row that is worth its price, and an earlier round a share of them.

Fitting (fitting.py). Held-out queries are replayed at every knob, and calibrated as any other plan is.

docs/internals/passages.md gives the reasons.
"""
