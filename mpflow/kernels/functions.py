"""Elementary functions without branches, so that they run in every lane at once. Each states its error."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import mpmath

from mpflow.kernels.vector import F64, I64, Code, Vec

_ROUND = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_MP = mpmath.mp.clone()
_MP.dps = 40


def _split(constant: Any) -> tuple[float, float]:
    """A constant as a head and a rest. The head is so short that its multiples up to 2²² are exact."""
    head = float(_MP.floor(constant * 2**29) / 2**29)
    return head, float(constant - head)


_LN2 = _split(_MP.ln2)
_QUARTER_TURN_SQUARED = (0, 2.4675)

# What each polynomial stands for, and on which interval.
_TARGETS: dict[str, tuple[Callable[[Any], Any], tuple[float, float]]] = {
    "sin": (lambda s: (_MP.sinc(_MP.sqrt(s)) - 1) / s, _QUARTER_TURN_SQUARED),
    "cos": (lambda s: (_MP.cos(_MP.sqrt(s)) - 1) / s, _QUARTER_TURN_SQUARED),
    "sin_pi": (lambda s: _MP.pi * _MP.sincpi(_MP.sqrt(s)), (0, 0.25)),
    "cos_pi": (lambda s: (_MP.cospi(_MP.sqrt(s)) - 1) / s, (0, 0.25)),
    "exp": (lambda r: (_MP.expm1(r) - r) / r**2, (-0.3466, 0.3467)),
    "atanh": (lambda s: (_MP.atanh(_MP.sqrt(s)) / _MP.sqrt(s) - 1) / s, (0, 0.02944)),
    "log1p": (lambda x: (_MP.log1p(x) / x - 1) / x, (-0.2929, 0.4143)),
}


@cache
def coefficients(name: str, terms: int) -> Sequence[float]:
    """The coefficients of a Chebyshev fit, highest power first. mpmath gives the same digits on every machine."""
    return [float(value) for value in _MP.chebyfit(*_TARGETS[name], terms)]


def polynomial(name: str, terms: int, x: Vec) -> Vec:
    highest, *others = coefficients(name, terms)
    total = x.like(highest)
    for coefficient in others:
        total = total * x + coefficient
    return total


def nearest_integer(x: Vec) -> Vec:
    """The nearest integer, for |x| < 2⁵¹."""
    return (x + _ROUND) - _ROUND


def _half_turns(x: Vec) -> tuple[Vec, Vec]:
    """x less its nearest integer, and that integer's parity as a sign bit."""
    shifted = x + _ROUND
    return x - (shifted - _ROUND), shifted.bits_as(I64) << 63


def _flip(value: Vec, sign: Vec) -> Vec:
    return (value.bits_as(I64) ^ sign).bits_as(F64)


def sin_pi(x: Vec) -> Vec:
    """sin(πx), with a relative error below 5e-11 for |x| < 2⁵¹.

    In half turns the reduction is exact and needs no multiplier, which is what limits a step.
    """
    r, sign = _half_turns(x)
    return _flip(r, sign) * polynomial("sin_pi", 6, r * r)


def cos_pi(x: Vec) -> Vec:
    """cos(πx), with an absolute error below 1e-11. The sine and cosine of one angle share their reduction."""
    r, sign = _half_turns(x)
    return _flip(1 + r * r * polynomial("cos_pi", 6, r * r), sign)


def tan_pi(x: Vec) -> Vec:
    return sin_pi(x) / cos_pi(x)


def _exponential(x: Vec) -> tuple[Vec, Vec, Vec]:
    """The numbers m, a and b with exp(x) = (1 + m)ab.

    Two powers of two reach overflow and underflow without a branch.
    """
    x = (x > 1400).select(1400, (x < -1400).select(-1400, x))
    shifted = x * (1 / sum(_LN2)) + _ROUND
    r = (x - (shifted - _ROUND) * _LN2[0]) - (shifted - _ROUND) * _LN2[1]
    k = (shifted.bits_as(I64) << 32).signed_shift(32)
    half = k.signed_shift(1)
    first, second = (((part + 1023) << 52).bits_as(F64) for part in (half, k - half))
    return r + r * r * polynomial("exp", 10, r), first, second


def exp(x: Vec) -> Vec:
    """The exponential, with a relative error below 1e-15."""
    m, first, second = _exponential(x)
    return (first + first * m) * second


def _expm1(x: Vec) -> Vec:
    """The function exp(x) − 1, for 0 ≤ x < 700."""
    m, first, second = _exponential(x)
    return first * second * m + (first * second - 1)


def log(x: Vec) -> Vec:
    """The natural logarithm, with a relative error below 1e-15."""
    tiny = x < 2.0**-1000
    root_half = 0x3FE6A09E667F3BCD
    offset = tiny.select(x * 2.0**100, x).bits_as(I64) - root_half  # the mantissa goes into [√½, √2)
    mantissa = ((offset & (2**52 - 1)) + root_half).bits_as(F64)
    exponent = offset.signed_shift(52).to(F64) - tiny.select(100, 0)
    t = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + 2 * (t + t * (t * t) * polynomial("atanh", 7, t * t))
    return ((x > 0) & (x < math.inf)).select(value, x.equals(0).select(-math.inf, (x > 0).select(x, math.nan)))


def _with_sign(size: Vec, x: Vec) -> Vec:
    return (x < 0).select(-size, size)


def tanh(x: Vec) -> Vec:
    """The hyperbolic tangent, with a relative error below 2e-15."""
    grown = _expm1((abs(x) > 20).select(40, 2 * abs(x)))
    return _with_sign(grown / (grown + 2), x)


def sinh(x: Vec) -> Vec:
    """The hyperbolic sine, with a relative error below 2e-15 for |x| < 709."""
    grown = (abs(x) > 40).select(exp(abs(x)), _expm1(abs(x)))
    return _with_sign(0.5 * (grown + 1 / (1 + 1 / grown)), x)


def cosh(x: Vec) -> Vec:
    """The hyperbolic cosine, with a relative error below 2e-15 for |x| < 709."""
    grown = exp(abs(x))
    return 0.5 * (grown + 1 / grown)


def lane_by_lane(name: str, *arguments: Vec) -> Vec:
    """Call the C library's function in each lane in turn. This is slower, and serves those with no vector version."""
    code, width = Code(arguments[0].builder), max(argument.width for argument in arguments)
    if width == 1:
        return arguments[0].call(name, *arguments[1:])
    buffers = [code.scratch(width) for _ in arguments]
    for buffer, argument in zip(buffers, arguments, strict=True):
        buffer.store(argument.widen(width))
    with code.loop(width) as lane:
        (buffers[0] + lane).store(lane_by_lane(name, *((buffer + lane).load() for buffer in buffers)))
    return buffers[0].load(width)


VECTOR_FUNCTIONS = {function.__name__: function for function in (exp, log, sinh, cosh, tanh)}
OF_HALF_TURNS = {"sin": sin_pi, "cos": cos_pi, "tan": tan_pi}
