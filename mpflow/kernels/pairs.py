"""The pair-force loop: each lane is a particle, and walks its own neighbour list."""

from collections.abc import Sequence

from mpflow.dynamics.systems.particles import DISTANCE_SQUARED, PairForce
from mpflow.kernels.functions import nearest_integer
from mpflow.kernels.jit import Arguments
from mpflow.kernels.lowering import Scope
from mpflow.kernels.neighbours import WIDTH
from mpflow.kernels.vector import I32, I64, Pointer, Variable, Vec, join


def _larger(a: Vec, b: Vec) -> Vec:
    return (a > b).select(a, b)


def _length_squared(vector: Sequence[Vec]) -> Vec:
    return vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2]


class PairWriter:
    def __init__(self, code: Arguments, pair: PairForce) -> None:
        self.code, self.pair = code, pair
        self.box, self.cutoff, self.half_skin = map(code.number, ("box", "cutoff", "half skin"))
        self.points, self.anchors = code.array("points"), code.array("anchors")
        self.lists, self.lengths = code.array("lists", I32), code.array("lengths", I64)
        self.capacity, self.record, self.build = code.count("capacity"), code.count("record"), code.callback("build")

    def write(self, positions: Sequence[Pointer], forces: Sequence[Pointer], groups: Vec) -> None:
        self._update_list(positions, groups)
        code = self.code
        with code.loop(groups) as group:
            own = [(place + group * WIDTH).load(WIDTH) for place in positions]
            totals = [Variable(code.real(0, WIDTH)) for _ in forces]
            with code.loop((self.lengths + group).load()) as entry:
                gaps = [mine - theirs for mine, theirs in zip(own, self._neighbours(group, entry), strict=True)]
                gaps = [gap - self.box * nearest_integer(gap * (1 / self.box)) for gap in gaps]
                squared = _length_squared(gaps)
                strength = Scope(code, {DISTANCE_SQUARED: squared}).value(self.pair.strength)
                strength = ((squared > 0) & (squared < self.cutoff * self.cutoff)).select(strength, 0)
                for total, gap in zip(totals, gaps, strict=True):
                    total.add(strength * gap)
            for place, total in zip(forces, totals, strict=True):
                (place + group * WIDTH).store(total.get())

    def _neighbours(self, group: Vec, entry: Vec) -> list[Vec]:
        """Whole points are loaded and transposed, which is faster than three hardware gathers."""
        indices = self.lists + (group * self.capacity + entry) * WIDTH
        points = [(self.points + (indices + lane).load().to(I64) * 4).load(4) for lane in range(WIDTH)]
        halves = [join(points[lane : lane + 2]) for lane in range(0, WIDTH, 2)]
        planar = [halves[k].pick([0, 4, 8, 12, 1, 5, 9, 13], halves[k + 1]) for k in (0, 2)]
        heights = [halves[k].pick([2, 6, 10, 14], halves[k + 1]) for k in (0, 2)]
        return [planar[0].pick([k, k + 1, k + 2, k + 3, k + 8, k + 9, k + 10, k + 11], planar[1]) for k in (0, 4)] + [
            join(heights)
        ]

    def _update_list(self, positions: Sequence[Pointer], groups: Vec) -> None:
        """Packs the points, and rebuilds the list once any particle has crossed half the skin."""
        code = self.code

        def anchor(axis: int, group: Vec) -> Pointer:
            return self.anchors + (groups * axis + group) * WIDTH

        furthest = Variable(code.real(0, WIDTH))
        with code.loop(groups) as group:
            x, y, z = now = [(place + group * WIDTH).load(WIDTH) for place in positions]
            moves = [value - anchor(axis, group).load(WIDTH) for axis, value in enumerate(now)]
            furthest.set(_larger(furthest.get(), _length_squared(moves)))
            interleaved = [axis * WIDTH + lane for lane in range(WIDTH) for axis in range(4)]
            (self.points + group * (4 * WIDTH)).store(join([x, y]).pick(interleaved, join([z, z])))
        with code.rarely(furthest.get().reduce(_larger) > self.half_skin * self.half_skin):
            self.build(self.record)
            with code.loop(groups) as group:
                for axis, place in enumerate(positions):
                    anchor(axis, group).store((place + group * WIDTH).load(WIDTH))
