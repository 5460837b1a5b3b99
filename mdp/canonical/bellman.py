"""The Bellman kernels.

A pair's residual is its cost plus the expected change in value, less what its weight takes: the gain over its time
under the average criterion, or else the share of the value that leaks away by discounting or by reaching the goal.
Changes are summed as differences from the state's own value, so a probability of 1e-13 is not lost beside one of nearly
1.

`cost`, `weight` and `cost_error` may each hold one number for all pairs.
"""

from typing import Any

import numpy as np

from mdp.arrays import Floats, Ints
from mdp.compiled import AHEAD, fetch_row, inlined, lean_kernel, uint64
from mdp.sparse import row_product

EPSILON = float(np.finfo(float).eps)
_ONE = np.uint64(1)
_CACHED = 4_000_000  # entries; the rows of a smaller model need no fetching


@inlined
def at(array: Floats, pair: Any) -> float:
    """The amount of a pair, where one number may stand for all."""
    return array[pair * uint64(len(array) > 1)]


@inlined
def _expected_change(
    indptr: Ints, indices: Ints, data: Floats, vector: Floats, n_states: int, pair: Any, own: float
) -> float:
    entry, last = uint64(indptr[pair]), uint64(indptr[pair + _ONE]) - _ONE
    origin = own if indices[last] < n_states else 0.0  # weights on nodes need not sum to one
    total = data[last] * (vector[indices[last]] - origin)
    while entry + _ONE < last:  # two at a time: the compiler's own unrolling takes longer to set up than a short row
        term = data[entry] * (vector[indices[entry]] - origin)
        total += term + data[entry + _ONE] * (vector[indices[entry + _ONE]] - origin)
        entry += _ONE + _ONE
    if entry < last:
        total += data[entry] * (vector[indices[entry]] - origin)
    return total - (own - origin)


@inlined
def _widened(lowest: float, highest: float, value: float) -> tuple[float, float]:
    """The range with `value` in it; quicker than `min` and `max`, which look for NaN."""
    return value if value < lowest else lowest, value if value > highest else highest


@lean_kernel
def improve(
    start: int,
    stop: int,
    arrays: tuple,
    average: bool,
    vector: Floats,
    gain: float,
    order: Ints,
    policy: Ints,
    gaps: Floats,
    moved: float,
    out: Floats,
) -> tuple[int, float, float, float]:
    """Switch each state to its best pair, unless only rounding favours it, and write the residual of the pair taken.

    Given an `order`, visit the states in it and update `vector` on the way. Given the `gaps` of each state's pair over
    its others, and how far the residuals can have `moved` since, look only at pairs that could now be best. Returns the
    number of switches, the least and the greatest residual taken, and the greatest rounding error in one term of them.
    """
    first_pair, indptr, indices, data, cost, weight, cost_error = arrays
    switches, lowest, highest, noise = 0, np.inf, -np.inf, 0.0
    flat = len(order) == 0 and not vector.any()  # as at a cold start, when the rows need not be read
    for place in range(uint64(start), uint64(stop)):
        state = uint64(order[place]) if len(order) else place
        own, held = vector[state], uint64(policy[state])
        if len(data) > _CACHED and place + AHEAD < stop:
            fetch_row(indptr, indices, data, policy[place + AHEAD])
        level = gain if average else own
        best, least, second, kept = held, np.inf, np.inf, np.inf
        safe = len(gaps) > 0 and gaps[state] > moved
        begin, end = (held, held + _ONE) if safe else (uint64(first_pair[state]), uint64(first_pair[state + _ONE]))
        for pair in range(begin, end):
            change = 0.0 if flat else _expected_change(indptr, indices, data, vector, len(policy), pair, own)
            share = at(weight, pair)
            residual = at(cost, pair) + (change if average else (1 - share) * change) - share * level
            kept = residual if pair == held else kept
            best, loser = (pair, least) if residual < least else (best, residual)
            least = residual if residual < least else least
            second = loser if loser < second else second
        error = 4 * EPSILON * (abs(own) + abs(at(cost, best)) + abs(at(weight, best) * level))
        if kept - least > 2 * error + at(cost_error, best):
            switches, policy[state], kept = switches + 1, best, least
        out[state] = kept
        if len(gaps):
            gaps[state] = gaps[state] - moved if safe else second - kept - 2 * error
        if len(order):
            vector[state] += kept
        lowest, highest = _widened(lowest, highest, kept)
        noise = error if error > noise else noise
    return switches, lowest, highest, noise


@lean_kernel
def iterate(
    sweeps: int, arrays: tuple, average: bool, gain: float, damping: float, now: Floats, changes: Floats
) -> None:
    """Value iteration on the first row of `now`. A second row is a potential, swept under the best pairs."""
    first_pair, indptr, indices, data, cost, weight, _ = arrays
    count, values, potential = len(first_pair) - 1, now[0], now[-1]
    for _ in range(sweeps):
        for state in range(uint64(count)):
            own, best, least = values[state], uint64(0), np.inf
            for pair in range(uint64(first_pair[state]), uint64(first_pair[state + _ONE])):
                change, share = _expected_change(indptr, indices, data, values, count, pair, own), at(weight, pair)
                residual = at(cost, pair) + (change - share * gain if average else (1 - share) * change - share * own)
                best, least = (pair, residual) if residual < least else (best, least)
            changes[0, state] = least
            if len(now) > 1:
                own, share = potential[state], at(weight, best)
                change = _expected_change(indptr, indices, data, potential, count, best, own)
                changes[1, state] = change - share if average else 1 + (1 - share) * change - share * own
        for row in range(len(now)):
            origin = now[row, 0] + damping * changes[row, 0] if average else 0.0
            for state in range(uint64(count)):
                now[row, state] += damping * changes[row, state] - origin


@lean_kernel
def residuals(
    start: int,
    stop: int,
    arrays: tuple,
    average: bool,
    vector: Floats,
    gain: float,
    sizes: Floats,
    out: Floats,
    errors: Floats,
) -> None:
    """Write each pair's residual and, if the `sizes` of the vector's rounding errors are given, its own."""
    first_pair, indptr, indices, data, cost, weight, cost_error = arrays
    n_states = len(first_pair) - 1
    for state in range(uint64(start), uint64(stop)):
        own = vector[state]
        level = gain if average else own
        for pair in range(uint64(first_pair[state]), uint64(first_pair[state + _ONE])):
            keep = 1.0 if average else 1 - at(weight, pair)
            change = _expected_change(indptr, indices, data, vector, n_states, pair, own)
            out[pair] = at(cost, pair) + keep * change - at(weight, pair) * level
            if not len(sizes):
                continue
            begin, end = uint64(indptr[pair]), uint64(indptr[pair + _ONE])
            plain = indices[end - _ONE] < n_states
            size = 0.0 if plain else abs(own)
            for entry in range(begin, end):
                size += data[entry] * (abs(vector[indices[entry]] - own) if plain else sizes[indices[entry]])
            # Not `keep * size`: the rounding error of a discount is relative to 1, however little it keeps.
            size = size * (1 + np.sqrt(end - begin) / 4) + abs(at(cost, pair)) + abs(at(weight, pair) * level)
            errors[pair] = 2 * EPSILON * size + at(cost_error, pair)


@lean_kernel
def sweep(
    start: int,
    stop: int,
    rows: tuple,
    vector: Floats,
    keep: Floats,
    cost: Floats,
    drift: Floats,
    gain: float,
    out: Floats,
) -> tuple[float, float]:
    """One step of a chain, `out = cost - gain * drift + keep * rows @ vector`. Returns the range of the changes."""
    indptr, indices, data = rows
    lowest, highest = np.inf, -np.inf
    for state in range(uint64(start), uint64(stop)):
        total = row_product(indptr, indices, data, vector, state)
        out[state] = value = at(cost, state) - gain * at(drift, state) + at(keep, state) * total
        lowest, highest = _widened(lowest, highest, value - vector[state])
    return lowest, highest


@lean_kernel
def lower_shift(residual: Floats, drift: Floats) -> float:
    """The greatest shift for which no `residual - shift * drift` can be negative; minus infinity if there is none."""
    most, least = np.inf, -np.inf
    for pair in range(len(residual)):
        slack, rate = residual[pair], at(drift, uint64(pair))
        if rate > 0:
            most = min(most, slack / rate)
        elif rate < 0:
            least = max(least, slack / rate)
        elif slack < 0:
            return -np.inf
    return most if least <= most else -np.inf


def largest(values: Floats) -> float:
    """The greatest magnitude, without an array of magnitudes."""
    return max(values.max(), -values.min())
