"""Random variates in SIMD lanes, as pure functions of a stream and a position in it.

A stream is 64 bits, held as a float. Paths with jumps are replayed through these functions, so
their arithmetic is a stored format.
"""

from __future__ import annotations

from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Operand, Variable, if_any, intrinsic, until_done, where

#: SplitMix64's (Steele, Lea and Flood, 2014).
INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)

# Acklam's rational approximations to the normal quantile, highest power first. Their relative
# error is below 1.2e-9.
_CENTRAL = (
    (-39.69683028665376, 220.9460984245205, -275.9285104469687, 138.3577518672690,
     -30.66479806614716, 2.506628277459239),
    (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972,
     -13.28068155288572, 1.0),
)  # fmt: skip
_TAIL = (
    (-0.007784894002430293, -0.3223964580411365, -2.400758277161838, -2.549732539343734,
     4.374664141464968, 2.938163982698783),
    (0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0),
)  # fmt: skip
_TAIL_BEGINS = 0.02425

_LARGE_MEAN = 30.0  # From it on, a Poisson quantile comes from an expansion, and not from a search.
_MOST_TERMS = 100  # Of that search: at a mean of 30, the rest is far below rounding.
_MOST_TRIALS = 50  # Of a gamma variate. Each succeeds 19 times in 20.


def scramble(bits: Lanes) -> Lanes:
    """Apply SplitMix64's output function."""
    bits = (bits ^ (bits >> 30)) * _MULTIPLIERS[0]
    bits = (bits ^ (bits >> 27)) * _MULTIPLIERS[1]
    return bits ^ (bits >> 31)


def between_one_and_two(bits: Lanes) -> Lanes:
    """Turn random bits into a uniform float."""
    return ((bits >> 12) | maths.bits_of(1.0)).to_float()


def substream(stream: Lanes, position: Operand) -> Lanes:
    """Return an unrelated stream for each whole number."""
    if isinstance(position, Lanes):
        step = (position if position.is_integer else position.as_integer()) * INCREMENT + INCREMENT
    else:
        step = ((int(position) + 1) * INCREMENT + 2**63) % 2**64 - 2**63
    return scramble(stream.to_bits() + step).to_float()


def uniform(stream: Lanes, position: Operand) -> Lanes:
    """Return a uniform number strictly between zero and one."""
    return between_one_and_two(substream(stream, position).to_bits()) - (1 - 2.0**-53)


def _ratio(x: Lanes, coefficients: tuple[tuple[float, ...], ...]) -> Lanes:
    above, below = (maths.polynomial(x, each[::-1]) for each in coefficients)
    return above / below


def normal_quantile(u: Lanes) -> Lanes:
    """Return the standard normal quantile."""
    centred, outer = u - 0.5, where(u < 0.5, u, 1.0 - u)
    result = Variable(centred * _ratio(centred * centred, _CENTRAL))
    with if_any(outer < _TAIL_BEGINS):
        lower = _ratio(maths.sqrt(-2.0 * maths.log_normal_float(outer)), _TAIL)
        result.set(where(outer < _TAIL_BEGINS, where(u < 0.5, lower, -lower), result.get()))
    return result.get()


def poisson_quantile(mean: Operand, u: Lanes) -> Lanes:
    """Return the Poisson quantile; NaN unless the mean is finite and not negative.

    A large mean takes the expansion in the normal quantile of Giles (2016), "Algorithm 955", so
    the cost is bounded. Its law is within 2e-5 of Poisson's in total variation.
    """
    rate = u.filled(mean)
    is_small = (rate >= 0.0) & (rate < _LARGE_MEAN)
    small = where(is_small, rate, 0.0)
    first = maths.exp_nonpositive(-small)
    term, total, count = Variable(first), Variable(first), Variable(u.filled(0.0))
    for n in until_done(lambda: u > total.get(), _MOST_TERMS):
        count.set(where(u > total.get(), count.get() + 1.0, count.get()))
        term.set(term.get() * small * (1.0 / (n + 1).as_float()))
        total.set(total.get() + term.get())
    with if_any(~is_small):
        w, inverse = normal_quantile(u), maths.rsqrt(rate)
        square = w * w
        second = maths.polynomial(square, (-8 / 405, 7 / 810, 1 / 270))
        terms = (inverse * second - w * (1 / 36 + square * (1 / 72))) * inverse
        large = intrinsic("floor", rate + w / inverse + (1 / 3 + square * (1 / 6)) + terms)
        count.set(where(is_small, count.get(), where(large < 0.0, 0.0, large)))
    return count.get()


def gamma_variate(shape: Operand, stream: Lanes) -> Lanes:
    """Return a gamma variate of scale one (Marsaglia and Tsang, 2000); NaN for a bad shape."""
    given = stream.filled(shape)
    offset = where(given < 1.0, given + 1.0, given) - 1 / 3
    spread, result = maths.rsqrt(9.0 * offset), Variable(stream.filled(-1.0))
    for trial in until_done(lambda: (result.get() < 0.0) & (given > 0.0), _MOST_TRIALS):
        w = normal_quantile(uniform(stream, 2 * trial + 1))
        cube = (base := 1.0 + spread * w) * base * base
        limit = 0.5 * w * w + offset * (1.0 - cube + maths.log(where(base > 0.0, cube, 1.0)))
        passes = (base > 0.0) & (maths.log(uniform(stream, 2 * trial + 2)) < limit)
        result.set(where(passes & (result.get() < 0.0), offset * cube, result.get()))
    shrinkage = where(given < 1.0, maths.exp(maths.log(uniform(stream, 0)) / given), 1.0)
    return where(result.get() < 0.0, float("nan"), result.get() * shrinkage)
