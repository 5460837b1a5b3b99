"""The repair-rate optimum without a grid or a decision process: the paper's equations, by quadrature."""

import numpy as np
from scipy import optimize


def start_costs(spec, gain, work):
    """The cost, less `gain` per time, of one cycle that starts slow and of one that starts fast."""
    life = spec.lifetime.distribution

    def left(amount, rate):
        amount = np.maximum(amount, 0)
        return amount - rate * life.limited_mean(amount / rate)

    def per_work(repair):
        return (repair.cost_rate + spec.down.cost_rate - gain) / repair.rate

    def unswitched(repair):
        breaks = np.where(work > 0, life.cdf(work / repair.rate * (1 - 1e-13)), 0)
        busy = life.limited_mean(work / repair.rate)
        return repair.cost_rate * busy + spec.down.fixed_cost * breaks + per_work(repair) * left(work, repair.rate)

    slow, saving = unswitched(spec.slow), per_work(spec.slow) - per_work(spec.fast)
    if spec.may_switch and saving > 0:
        slow = slow - saving * left(work - spec.fast.fixed_cost / saving, spec.slow.rate)
    return slow - gain * life.mean, spec.fast.fixed_cost + unswitched(spec.fast) - gain * life.mean


def optimal_gain(spec, panels=4000):
    work, weights = spec.work.distribution.atoms
    share, smooth = spec.work.distribution.continuous
    if smooth is not None:
        jumps = np.outer(spec.lifetime.distribution.atoms[0], [spec.slow.rate, spec.fast.rate])
        edges = np.unique(
            np.concatenate(
                [
                    np.linspace(0, 1, panels),
                    np.geomspace(1e-22, 1, panels),
                    1 - np.geomspace(1e-12, 0.1, 200),
                    *smooth.sf(jumps),
                ]
            )
        )
        nodes, gauss = np.polynomial.legendre.leggauss(3)
        half = np.diff(edges)[:, None] / 2
        work = np.append(work, smooth.isf(edges[:-1, None] + half * (1 + nodes)))
        weights = np.append(weights, share * half * gauss)

    def surplus(gain):
        return weights @ np.minimum(*start_costs(spec, gain, work))

    return optimize.brentq(
        surplus, 0, 2 * surplus(0) / spec.lifetime.distribution.mean + 1e-300, xtol=1e-300, rtol=1e-13
    )
