"""Random numbers: xoshiro256++ (Blackman and Vigna) with a state for each stream of each lane, and Box-Muller.

Every noise of a step has a stream of its own. So leaving out a coordinate that nothing depends on
does not change the others' noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpflow.kernels.functions import polynomial
from mpflow.kernels.jit import register_width
from mpflow.kernels.vector import F32, F64, I32, Code, Pointer, Variable, Vec
from mpflow.symbolic import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def splitmix64(state: Array) -> Array:
    """The next output of SplitMix64 from each state: a one-to-one scrambling."""
    word = state + _GOLDEN
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(word ^ (word >> 31))


class Seeds:
    """All randomness of some lanes, from a 256-bit key and the lanes' numbers alone."""

    def __init__(self, key: bytes, lanes: Array) -> None:
        self._words = splitmix64(np.frombuffer(key, "<u8")[:, None] + lanes.astype(np.uint64) * _GOLDEN)

    def _stream(self, words: Array, stream: int) -> Array:
        return splitmix64(words + np.uint64(stream * int(_GOLDEN) % 2**64))

    def generators(self, streams: Sequence[int]) -> Array:
        """The generators' states [stream, word, lane] for the steps' noise."""
        return np.array([self._stream(self._words, stream) for stream in streams], np.uint64).reshape(
            -1, *self._words.shape
        )

    def uniform(self, stream: int, word: int = 0) -> Array:
        """A number in (0, 1) for each lane's start. Negative streams keep these apart from the steps' noise."""
        return np.asarray(((self._stream(self._words[word], -1 - stream) >> 12) + 0.5) * 2.0**-52)

    def normal(self, stream: int) -> Array:
        return np.asarray(np.sqrt(-2 * np.log(self.uniform(stream))) * np.cos(2 * np.pi * self.uniform(stream, 1)))


def _rotate(word: Vec, bits: int) -> Vec:
    return (word << bits) | (word >> (64 - bits))


def xoshiro256pp(a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, tuple[Vec, ...]]:
    """One draw of the generator: its output, and its next state."""
    output = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    return output, (a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45))


def radial_and_angular(word: Vec) -> tuple[Vec, Vec]:
    """Split 64 random bits into 31 for the radius and 32 for the angle of Box-Muller."""
    return (word >> 33).to(I32), word.to(I32)


def box_muller(radial: Vec, angular: Vec) -> tuple[Vec, Vec]:
    """Make two float32 normals. Their variance is 1 to within 1e-6, and they reach 6.66."""
    root_half = 0x3F3504F3
    offset = (radial.to(F32) + 0.5).bits_as(I32) - (root_half + (31 << 23))  # of u = (radial + ½) / 2³¹
    x = ((offset & 0x7FFFFF) + root_half).bits_as(F32) - 1  # u's mantissa, in [√½, √2), less 1
    log_u = offset.signed_shift(23).to(F32) * math.log(2) + (x + x * x * polynomial("log1p", 8, x))
    radius = abs(log_u * 2).intrinsic("sqrt")

    angle = (angular | 1).to(F32) * (math.pi / 2 * 2.0**-31)  # half a turn; the low bit picks which half
    s = angle * angle
    radius = (radius.bits_as(I32) ^ (angular << 31)).bits_as(F32)
    return radius * (angle + angle * s * polynomial("sin", 4, s)), radius + radius * (s * polynomial("cos", 5, s))


class Noise:
    """Normals for `depth` steps at a time, in memory [stream, odd step, pair of steps, lane].

    Making them ahead takes their latency off the step. The bits and the transform are two passes, since one
    wants few lanes, to keep its state [stream, word, lane] in registers, and the other many, to fill its waits.
    """

    def __init__(self, code: Code, streams: int, width: int, depth: int) -> None:
        self.code, self.streams, self.width, self.depth = code, streams, width, depth
        self._half = depth // 2 * width

    def refill(self, generators: Pointer, normals: Pointer, group: Vec) -> None:
        """Make one group's normals for the next `depth` steps."""
        with self.code.loop(self.streams) as stream:
            index = group * self.streams + stream
            first = normals + index * (2 * self._half)
            self._draw_bits(generators + index * (4 * self.width), first)
            self._transform(first)

    def _draw_bits(self, generator: Pointer, first: Pointer) -> None:
        lanes = min(self.width, 2 * register_width())
        with self.code.loop(self.width // lanes) as part:
            places = [generator + (part * lanes + word * self.width) for word in range(4)]
            state = [Variable(place.load(lanes)) for place in places]
            with self.code.loop(self.depth // 2) as pair:
                output, advanced = xoshiro256pp(*(variable.get() for variable in state))
                for variable, value in zip(state, advanced, strict=True):
                    variable.set(value)
                for odd, bits in enumerate(radial_and_angular(output)):
                    (first + (pair * self.width + part * lanes + odd * self._half)).store(bits.bits_as(F32))
            for place, variable in zip(places, state, strict=True):
                place.store(variable.get())

    def _transform(self, first: Pointer) -> None:
        lanes = min(self._half, 32)
        with self.code.loop(self._half // lanes) as part:
            places = [first + (part * lanes + odd * self._half) for odd in range(2)]
            pair = box_muller(*(place.load(lanes).bits_as(I32) for place in places))
            for place, normal in zip(places, pair, strict=True):
                place.store(normal)

    def read(self, normals: Pointer, group: Vec, step: Vec) -> list[Vec]:
        """One group's normals for this step, with one for each stream."""
        within = (step & 1) * self._half + ((step & (self.depth - 1)) >> 1) * self.width
        first = normals + (group * (self.streams * 2 * self._half) + within)
        return [(first + stream * 2 * self._half).load(self.width).to(F64) for stream in range(self.streams)]
