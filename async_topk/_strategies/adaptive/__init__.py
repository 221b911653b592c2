"""Adaptive: a learned cascade whose cuts follow each query, calibrated for a recall.

A query is a matrix with a row for each candidate and a column for each attribute. Its winners are the k rows
of highest score y, and its threshold lies halfway between the k-th score and the next.

Schedule (schedule.py). Columns are read in one order. Next comes the request with the greatest fall in
Var(y | columns read) for its price. A checkpoint is a place in that order, a stage is the columns between
two checkpoints, and spent(c) is the share of a row's full price that is paid by checkpoint c.

Prediction (predictor.py). At each checkpoint, regressions on the columns read give each row a mean m, which
estimates y up to a constant of the query, and a spread s, which estimates E|y - m|. Values and y may be
mapped to normal scores first. Under a model f, or weights that vary, m rests on f(E[row | columns read]),
which is in filled.py.

Cut (cut.py). A row's z-score is z = (m - t) / s. The likely threshold t solves

    sum over rows of logistic(1.5 z) = k.

A row survives a cut if z > -margin. At least k rows always do.

Margins (margins.py). The transition matrix P[c, d](z, z') is the chance that a row goes from z at checkpoint
c to z' at checkpoint d. For a multiplier L, which is the price of one whole row in winners, the value of a
row at a cut point c whose next one is d is

    V[end](z) = 1 if z > 0, else 0
    G[c](z)   = sum over z' of P[c, d](z, z') V[d](z')
    V[c](z)   = G[c](z) if z > 0, else max(0, G[c](z) - L (spent(d) - spent(c)))

Rows above the threshold pay nothing, since k rows are finished whichever they are. The margin of c is the
depth under the threshold at which V[c] reaches 0. The knob is the share of training winners that the margins
of one multiplier lose.

Calibration (calibration.py). Each of n past queries is replayed at every knob, by a plan that has not seen
it. Conformal risk control takes the cheapest knob at which

    (sum of the n recalls) / (n + 1) >= the target.

Choice (fitting.py). Plans of each form, and a fixed-depth cascade, are compared on held-out queries.

Search (search.py). A cohort of rows reads a stage, is cut, and goes on. Under a tight budget, budget.py
narrows the cohorts.
"""

from async_topk._strategies.adaptive.strategy import Adaptive

__all__ = ["Adaptive"]
