"""Two ways to the distribution of the reward that a Markov chain accrues in one unit of time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.special import binom, gammaln, pdtrc, xlogy

from mdp import ConvergenceError
from mdp.arrays import Floats, Ints
from mdp.compiled import kernel

AVERAGED = 12
"""Euler's summation averages this many partial sums, and one more."""

MAX_TERMS = 4096
MAX_VECTORS = 240
SHIFT = 0.1


@dataclass(frozen=True, eq=False)
class RewardChain:
    """A chain that starts from `initial`, and in state `i` earns at `rates[ranks[i]]`. The rates rise from zero."""

    generator: sparse.csr_array
    initial: Floats
    rates: Floats
    ranks: Ints

    @property
    def speed(self) -> float:
        return max(float(-self.generator.diagonal().min()), 1e-300)


def uniformisation_work(chain: RewardChain) -> float:
    """About how many multiplications `by_uniformisation` needs."""
    jumps = chain.speed + 6 * math.sqrt(chain.speed) + 10
    return jumps**2 / 2 * ((len(chain.rates) - 1) * (chain.generator.nnz + 6 * len(chain.initial)) + 20)


def by_uniformisation(chain: RewardChain, points: Floats, tolerance: float) -> tuple[Floats, float]:
    """The distribution function at `points`, from zero to below the top rate, and a bound on its error.

    This is Sericola's recursion (2000). Given the number of jumps, the distribution between two rates is a Bernstein
    polynomial whose coefficients are convex combinations of earlier ones. So the Poisson tail is the only error.
    """
    counts = np.arange(int(chain.speed + 10 * math.sqrt(chain.speed)) + 40)
    counts = counts[: np.count_nonzero(pdtrc(counts, chain.speed) > tolerance / 1000) + 1]
    poisson = np.exp(xlogy(counts, chain.speed) - chain.speed - gammaln(counts + 1))
    step = sparse.csr_array(sparse.eye_array(len(chain.initial)) + chain.generator / chain.speed)
    bands = np.searchsorted(chain.rates, points, side="right") - 1
    shares = (points - chain.rates[bands]) / np.diff(chain.rates)[bands]
    above = _sericola(
        step.indptr, step.indices, step.data, chain.initial, chain.rates, chain.ranks, poisson, bands, shares
    )
    rounding = 16 * len(counts) * len(chain.rates) * np.finfo(float).eps
    return 1 - above, float(pdtrc(counts[-1], chain.speed) + rounding)


@kernel
def _sericola(
    starts: Ints,
    targets: Ints,
    chances: Floats,
    initial: Floats,
    rates: Floats,
    ranks: Ints,
    poisson: Floats,
    bands: Ints,
    shares: Floats,
) -> Floats:
    """The chance of more than the reward that lies `shares[p]` of the way through band `bands[p]`."""
    old = np.zeros((len(initial), len(rates) - 1, len(poisson)))
    new, mixed = np.zeros_like(old), np.zeros_like(old[0])
    bernstein, above = np.zeros((len(bands), len(poisson))), np.zeros(len(bands))
    bernstein[:, 0] = 1.0
    for jumps in range(len(poisson)):
        overall = np.zeros((len(rates) - 1, jumps + 1))
        for state in range(len(initial)):
            for band in range(len(mixed)):
                mixed[band, :jumps] = 0.0
                for entry in range(starts[state], starts[state + 1]):
                    _add(mixed[band, :jumps], chances[entry], old[targets[entry], band])
            _coefficients(new[state], mixed, rates, ranks[state], jumps)
            for band in range(len(mixed)):
                _add(overall[band], initial[state], new[state, band])
        for point in range(len(bands)):
            row, share = bernstein[point], shares[point]
            if jumps:
                for k in range(jumps, -1, -1):
                    value = (1 - share) * row[k] + (share * row[k - 1] if k else 0.0)
                    row[k] = value if value > 1e-100 else 0.0
            above[point] += poisson[jumps] * np.sum(row[: jumps + 1] * overall[bands[point]])
        old, new = new, old
    return above


@kernel
def _add(total: Floats, weight: float, row: Floats) -> None:
    for k in range(len(total)):
        total[k] += weight * row[k]


@kernel
def _coefficients(out: Floats, mixed: Floats, rates: Floats, rank: int, jumps: int) -> None:
    """One state's coefficients: upward through the bands below its own rate, and downward through those above."""
    nothing = 1e-100  # stands in for zero, and so keeps the sums clear of subnormal numbers, which are slow
    value = 1.0
    for band in range(rank):
        fresh = (rates[band + 1] - rates[band]) / (rates[rank] - rates[band])
        out[band, 0] = value
        for k in range(jumps):
            value = (1 - fresh) * value + fresh * mixed[band, k]
            out[band, k + 1] = value
    value = nothing
    for band in range(len(rates) - 2, rank - 1, -1):
        fresh = (rates[band + 1] - rates[band]) / (rates[band + 1] - rates[rank])
        out[band, jumps] = value
        for k in range(jumps - 1, -1, -1):
            value = (1 - fresh) * value + fresh * mixed[band, k]
            out[band, k] = value


def by_inversion(
    chain: RewardChain,
    points: Floats,
    tolerance: float,
    max_work: float = math.inf,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Floats, float]:
    """The distribution function at `points` and an estimate of its error, by Abate and Whitt's Euler method (1995).

    A path that never changes its rate makes an atom. Atoms are computed apart, as no Fourier series can follow them.
    """
    damping = math.log(10 / tolerance)
    accuracy = tolerance * math.exp(-damping / 2) / 10
    shifted = sparse.csc_array(sparse.eye_array(len(chain.initial)) - SHIFT * chain.generator, dtype=complex)
    groups = [np.flatnonzero(chain.ranks == rank) for rank in range(len(chain.rates))]
    atoms = np.array([_survival(shifted[own][:, own], chain.initial[own], accuracy)[0].real for own in groups])
    diagonal, earning = shifted.diagonal(), SHIFT * chain.rates[chain.ranks]
    inside, spent = np.flatnonzero(points > 0), list[float]()

    def transform(argument: complex) -> complex:
        """Of the distribution function without its atoms."""
        shifted.setdiag(diagonal + argument * earning)
        whole, work = _survival(shifted, chain.initial, accuracy)
        spent.append(work)
        if sum(spent) * max(2 * AVERAGED * len(inside) / len(spent), 1) > max_work:
            raise ConvergenceError(f"the loss distribution needs more than {max_work:.2g} multiplications")
        return (whole - atoms @ np.exp(-argument * chain.rates)) / argument

    probabilities, worst = np.cumsum(atoms)[np.searchsorted(chain.rates, points, side="right") - 1], 0.0
    for done, place in enumerate(inside, 1):
        value, change = _euler(transform, points[place], damping, tolerance / 2)
        probabilities[place] += value
        worst = max(worst, change)
        if progress:
            progress(done, len(inside))
    return probabilities, worst + tolerance / 2


def _euler(
    transform: Callable[[complex], complex], point: float, damping: float, tolerance: float
) -> tuple[float, float]:
    """The function at `point`, and how far the later half of the averaged sums strayed."""
    weights = binom(AVERAGED, np.arange(AVERAGED + 1)) / 2**AVERAGED
    terms = []
    for k in range(MAX_TERMS):
        terms.append((-1) ** k * transform(complex(damping / 2, k * math.pi) / point).real / (1 if k else 2))
        if k >= 2 * AVERAGED:
            sums = math.exp(damping / 2) / point * np.convolve(np.cumsum(terms), weights, "valid")
            change = float(np.ptp(sums[len(sums) // 2 :]))
            if change <= tolerance:
                return float(sums[-1]), change
    raise ConvergenceError(f"the loss distribution has settled only to {change:.2g}; ask for a larger tolerance")


def _survival(shifted: sparse.csc_array, initial: Floats, accuracy: float) -> tuple[complex, float]:
    """`initial @ expm(A) @ ones`, and about how many multiplications that took.

    This is Arnoldi's method on the inverse of `I - SHIFT * A`, so stiffness costs nothing.
    """
    size = len(initial)
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)  # it is diagonally dominant
    most = min(size, MAX_VECTORS)
    basis, projected = np.empty((most + 1, size), complex), np.zeros((most + 1, most), complex)
    basis[0], last = 1 / math.sqrt(size), complex(math.inf)
    for count in range(1, most + 1):
        vector = factors.solve(basis[count - 1])
        for _ in range(2):
            parts = (basis[:count] @ vector.conj()).conj()
            vector -= parts @ basis[:count]
            projected[:count, count - 1] += parts
        length = np.linalg.norm(vector)
        complete = count == size or length <= 1e-14 * np.abs(projected[:count, count - 1]).max()
        if complete or (count >= 12 and count % 4 == 0):
            with np.errstate(all="ignore"):  # an early projection may be unstable, and is then passed over
                value = complex(math.sqrt(size) * (basis[:count] @ initial) @ _evolved(projected[:count, :count]))
            if complete or abs(value - last) <= accuracy:
                return value, factors.nnz**2 / size + count * (4 * factors.nnz + 8 * size * count + count**3)
            last = value
        projected[count, count - 1], basis[count] = length, vector / length
    raise ConvergenceError("the transform of the loss did not settle; ask for a larger tolerance")


def _evolved(inverse: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """The first column of `expm(A)`, given the inverse of `I - SHIFT * A`.

    The modes that die out are split off first, since inverting them would drown the others in rounding error.
    """
    form, vectors, slow = linalg.schur(inverse, sort=lambda each: 0 < each.real < (1 + 50 * SHIFT) * abs(each) ** 2)
    if not slow:
        return np.zeros(len(inverse), complex)
    start = vectors[0].conj()
    kept = start[:slow]
    if slow < len(inverse):
        coupling, scale, _ = linalg.lapack.ztrsyl(form[:slow, :slow], form[slow:, slow:], form[:slow, slow:], isgn=-1)
        kept = kept + coupling @ start[slow:] / scale
    return vectors[:, :slow] @ linalg.expm((np.eye(slow) - np.linalg.inv(form[:slow, :slow])) / SHIFT) @ kept
