"""The frequencies of a study, and how finely its correlations must be kept for them."""

from dataclasses import replace

import numpy as np

from mpflow.errors import StudyError
from mpflow.records.schedule import Schedule
from mpflow.study import Study, limits

RADIANS_IN_A_STEP = (
    0.8  # at most, with automatic timesteps; a sum over steps is then right to 5%, and the limit to 1e-4
)
_RADIANS_IN_A_BLOCK = 0.5  # at most; what aliases onto a smooth χ is then 3e-4 of it
_BLOCKS = (64, 512)  # in a window: the fewest for a picture of R(t), and the most that the system's own motion may ask
_STEPS_IN_A_BLOCK = 2  # safe timesteps, so that no resonance aliases onto a lower frequency
# Automatic frequencies, in radians over the window. A resonance is at least 18 wide, since it must decay in the window.
_LOWEST, _HIGHEST, _WIDEST_GAP = 0.5, 600, 2
_RATIO = 1.15  # of neighbours, until the gap is the widest


def highest_asked(study: Study) -> float:
    return max(study.frequencies) if isinstance(study.frequencies, tuple) else 0.0


def _automatic(window: float, safe_timestep: float) -> tuple[float, ...]:
    highest = min(RADIANS_IN_A_STEP * window / safe_timestep, _HIGHEST)
    radians = [0.0, _LOWEST]
    while (following := min(_RATIO * radians[-1], radians[-1] + _WIDEST_GAP)) <= highest:
        radians.append(following)
    return tuple(dict.fromkeys(float(f"{one / window:.4g}") for one in radians))


def resolving(schedule: Schedule, study: Study, safe_timestep: float) -> Schedule:
    """The schedule with the study's frequencies, and with blocks that are short enough for them."""
    assert study.window
    window, asked = study.window, study.frequencies
    frequencies = tuple(sorted(asked)) if isinstance(asked, tuple) else _automatic(window, safe_timestep)
    if (highest := frequencies[-1]) * window > limits.RADIANS_IN_A_WINDOW:
        problem = f"{highest:g} times the window of {window:g} is beyond the limit of {limits.RADIANS_IN_A_WINDOW}"
        raise StudyError(f"{problem}; ask for at most {limits.RADIANS_IN_A_WINDOW / window:.3g}", ("frequencies",))
    if isinstance(asked, tuple) and highest * schedule.timestep > np.pi:
        problem = f"steps of {schedule.timestep:g} cannot show a frequency of {highest:g}"
        raise StudyError(f"{problem}; use `timesteps` below {RADIANS_IN_A_STEP / highest:.2g}", ("frequencies",))
    block = float(np.clip(_STEPS_IN_A_BLOCK * safe_timestep, window / _BLOCKS[1], window / _BLOCKS[0]))
    block = min(block, _RADIANS_IN_A_BLOCK / highest) if highest else block
    return replace(schedule, frequencies=frequencies, longest_block=max(int(block / schedule.timestep), 1))
