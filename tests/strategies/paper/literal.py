"""The paper's equations and algorithms, transcribed slowly. Columns are already in schedule order."""

import heapq
import math
from statistics import linear_regression, pstdev


def prefix(row, weights, h):
    return sum(value * weight for value, weight in zip(row[:h], weights, strict=False))


def score(row, weights):
    return prefix(row, weights, len(weights))


def true_top(matrix, weights, k):
    return sorted(range(len(matrix)), key=lambda i: -score(matrix[i], weights))[:k]


def upper_bound(row, weights, bounds, h):
    unread = zip(weights[h:], bounds[h:], strict=True)
    return prefix(row, weights, h) + sum(max(weight * low, weight * high) for weight, (low, high) in unread)


def row_by_row(matrix, weights, k, goes_on, reorder):
    """Algorithm 1, and UB with another `goes_on`. Returns the winners and the probes (row, column)."""
    m = len(weights)
    rows = list(range(len(matrix)))
    probes = [(i, 0) for i in rows]
    if reorder:
        rows.sort(key=lambda i: -prefix(matrix[i], weights, 1))
    best = rows[:k]
    probes += [(i, h) for i in best for h in range(1, m)]
    for i in rows[k:]:
        weakest = min(best, key=lambda j: score(matrix[j], weights))
        delta = score(matrix[weakest], weights)
        h = 1
        while h < m and goes_on(matrix[i], h, delta):
            probes.append((i, h))
            h += 1
        if h == m and score(matrix[i], weights) > delta:
            best.remove(weakest)
            best.append(i)
    return sorted(best, key=lambda i: -score(matrix[i], weights)), probes


def ub(matrix, weights, bounds, k, reorder):
    return row_by_row(
        matrix, weights, k, lambda x, h, delta: upper_bound(x, weights, bounds, h) >= delta, reorder
    )


def mpro(matrix, weights, bounds, k):
    probes = [(i, 0) for i in range(len(matrix))]
    queue = sorted((-upper_bound(row, weights, bounds, 1), i, 1) for i, row in enumerate(matrix))
    output = []
    while len(output) < k:
        _, i, h = heapq.heappop(queue)
        if h == len(weights):
            output.append(i)
        else:
            probes.append((i, h))
            heapq.heappush(queue, (-upper_bound(matrix[i], weights, bounds, h + 1), i, h + 1))
    return output, probes


def kernel_estimates(prefixes, scores):
    beta = pstdev(prefixes) / 5
    means, deviations = [], []
    for s in prefixes:
        kernel = [math.exp(-abs(a - s) / beta) for a in prefixes]
        mean = sum(weight * b for weight, b in zip(kernel, scores, strict=True)) / sum(kernel)
        square = sum(weight * b * b for weight, b in zip(kernel, scores, strict=True)) / sum(kernel)
        means.append(mean)
        deviations.append(math.sqrt(max(square - mean**2, 0)))
    return means, deviations


def chance_model(matrices, weights, longest):
    """Returns Pr(full score > delta | prefix of length h), for h up to `longest`."""
    rows = [row for matrix in matrices for row in matrix]
    scores = [score(row, weights) for row in rows]
    lines = {}
    for h in range(1, longest + 1):
        prefixes = [prefix(row, weights, h) for row in rows]
        lines[h] = [linear_regression(prefixes, each) for each in kernel_estimates(prefixes, scores)]

    def chance(row, h, delta):
        mean, deviation = (slope * prefix(row, weights, h) + intercept for slope, intercept in lines[h])
        if deviation <= 0:
            return float(mean > delta)
        return math.erfc((delta - mean) / deviation / math.sqrt(2)) / 2

    return chance


def pr(matrix, weights, chance, alpha, k, reorder=True):
    return row_by_row(matrix, weights, k, lambda x, h, delta: chance(x, h, delta) > alpha, reorder)


def kth_score(matrix, weights, k):
    return score(matrix[true_top(matrix, weights, k)[-1]], weights)


def q(matrices, weights, chance, k, longest):
    return [
        min(chance(matrix[i], h, kth_score(matrix, weights, k)) for h in range(1, longest + 1))
        for matrix in matrices
        for i in true_top(matrix, weights, k)
    ]


def measured_candidates(matrices, weights, costs, k, reorder=True):
    """(alpha, mean accuracy, mean cost) for each alpha of the pooled Q(X), nudged to keep its own row."""
    chance = chance_model(matrices, weights, len(weights) - 1)
    results = []
    for alpha in q(matrices, weights, chance, k, len(weights) - 1):
        accuracy = cost = 0
        for matrix in matrices:
            winners, probes = pr(matrix, weights, chance, alpha * (1 - 1e-9), k, reorder)
            accuracy += len(set(winners) & set(true_top(matrix, weights, k))) / k
            cost += sum(costs[j] for _, j in probes) / (len(matrix) * sum(costs))
        results.append((alpha, accuracy / len(matrices), cost / len(matrices)))
    return results


def upper_bound_cost(matrices, weights, costs, k, partial):
    order = partial + [j for j in range(len(weights)) if j not in partial]
    matrices = [[[row[j] for j in order] for row in matrix] for matrix in matrices]
    weights, costs = [weights[j] for j in order], [costs[j] for j in order]
    chance = chance_model(matrices, weights, len(partial))
    total = 0
    for alpha in q(matrices, weights, chance, k, len(partial)):
        for matrix in matrices:
            delta = kth_score(matrix, weights, k)
            for row in matrix:
                pruning = [h for h in range(1, len(partial) + 1) if chance(row, h, delta) < alpha]
                total += sum(costs[: min(pruning)]) if pruning else sum(costs)
    return round(total, 8)


def learned_schedule(matrices, weights, costs, k):
    """Algorithm 2, which leaves ties open. Here they go by schedule D."""
    schedule, left = [], sorted(range(len(weights)), key=lambda j: costs[j] / abs(weights[j]))
    while len(left) > 1:
        schedule.append(
            min(left, key=lambda j: upper_bound_cost(matrices, weights, costs, k, [*schedule, j]))
        )
        left.remove(schedule[-1])
    return schedule + left
