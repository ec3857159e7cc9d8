"""The table files of LAMMPS, for pairs, bonds and angles. A file may hold several tables, each under its keyword."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from mpflow.study import limits
from mpflow.study.files.frames import as_number
from mpflow.study.names import nearest
from mpflow.symbolic import Array

_PARAMETERS = re.compile(r"(?m)^[ \t]*N[ \t]+(\d{1,18})\b([^\n#]*)")
_SPACINGS = {"R": 1, "RSQ": 2}  # the power of r in which the points are evenly spaced
_MOST_SECTIONS = 10_000


@dataclass(frozen=True)
class Section:
    """One table of the file. `text` has its rows, from the line `first_line` of the file on."""

    keyword: str
    count: int
    options: list[str]
    text: str
    first_line: int
    others: list[str]

    def distances(self) -> Array | None:
        """The points that `R` or `RSQ` states. LAMMPS uses these, whatever the rows say."""
        for place, option in enumerate(self.options):
            if option in _SPACINGS:
                ends, power = np.array([as_number(word) for word in self.options[place + 1 :][:2]]), _SPACINGS[option]
                if len(ends) < 2 or not np.isfinite(ends).all():
                    raise ValueError(f"in the table {self.keyword}, {option} must be followed by two numbers")
                return np.asarray(np.linspace(ends[0] ** power, ends[1] ** power, self.count) ** (1 / power))
        return None

    @property
    def unused(self) -> list[str]:
        """The parts of the file that play no part."""
        unused = [f"the keyword {word}" for word in self.options if word.isalpha() and word not in _SPACINGS]
        return [*unused, f"the section(s) {_listed(self.others)}"] if self.others else unused


def lammps_section(path: Path, text: str, keyword: str | None) -> Section | None:
    """The table under a keyword, or the file's only one. It is None if the file has another format."""
    headers = list(islice(_PARAMETERS.finditer(text), _MOST_SECTIONS))
    keywords = [_keyword_before(text, header.start()) for header in headers]
    if not keywords or not keywords[0][0]:
        if keyword is not None:
            raise ValueError(f"{path} is no LAMMPS table, so it has no sections; remove `section`")
        return None
    names = [name for name, _ in keywords]
    if keyword is None and len(names) > 1:
        raise ValueError(f"{path} has the sections {_listed(names)}; choose one with {{file: ..., section: ...}}")
    if keyword is not None and keyword not in names:
        raise ValueError(f"{path} has no section {keyword}{nearest(keyword, names)}; it has {_listed(names)}")
    place = 0 if keyword is None else names.index(keyword)
    header, end = headers[place], keywords[place + 1][1] if place + 1 < len(names) else len(text)
    if int(header[1]) > limits.TABLE_POINTS:
        raise ValueError(f"{path} has {header[1]} rows; the limit is {limits.TABLE_POINTS}")
    first_line, others = text.count("\n", 0, header.end()) + 1, [*names[:place], *names[place + 1 :]]
    return Section(names[place], int(header[1]), header[2].split(), text[header.end() : end], first_line, others)


def _keyword_before(text: str, position: int) -> tuple[str, int]:
    """The first word of the last line before a position that is neither blank nor a comment, and that line's start."""
    while position > 0:
        start = text.rfind("\n", 0, position - 1) + 1
        if words := text[start:position].partition("#")[0].split():
            return words[0], start
        position = start
    return "", 0


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
