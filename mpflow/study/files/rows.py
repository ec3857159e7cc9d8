"""Reads a table's file into rows of numbers, in whatever dialect its program or its spreadsheet wrote it."""

import re
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from mpflow.errors import StudyError
from mpflow.study import limits
from mpflow.study.files.headers import column_names, periodic_axes, stated_variables
from mpflow.study.files.lammps_table import Section, lammps_section
from mpflow.study.files.opening import PLAIN_CHARACTERS, bytes_of
from mpflow.study.text import decode
from mpflow.symbolic import Array

_COMMENT = re.compile(r"(#|@|%|!|//).*")
_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?|inf(inity)?|nan)", re.IGNORECASE)
_BETWEEN = re.compile(r"[\s,;]+")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_ROW_START = re.compile(r'(?m)^[ \t"]*[-+.,]*\d')
_LAMMPS_COLUMNS = ["index", "r", "energy", "force"]
_MOST_HEADER_LINES = 1000
_SAME_POINT = 0.1  # of a step


@dataclass(frozen=True)
class Rows:
    """A file's numbers, with whatever its header says about them.

    Attributes:
        numbers: The array [row, column].
        lines: Each row's line in the file.
        names: The name of each column. It is empty if the file names none.
        periodic: For each variable, whether the header calls it periodic.
        variables: The number of variables, where the header states it.
        is_numbered: Whether the format has the row's number in its first column.
        section: The keyword of a LAMMPS table.
        unused: The parts of the file that play no part, beside its columns.
    """

    numbers: Array
    lines: list[int]
    names: list[str] = field(default_factory=list)
    periodic: list[bool] = field(default_factory=list)
    variables: int | None = None
    is_numbered: bool = False
    section: str = ""
    unused: list[str] = field(default_factory=list)


def read_rows(path: Path, section: str | None = None) -> Rows:
    """Read a file of columns, or one section of a LAMMPS table."""
    text = _text(path)
    if found := lammps_section(path, text, section):
        return _of_a_section(path, found)
    rows = _parsed(path, text, 1)
    header = "\n".join(text.split("\n", rows.lines[0] - 1)[:-1][-_MOST_HEADER_LINES:])
    names = column_names(header, rows.numbers.shape[1])
    return replace(rows, names=names, periodic=periodic_axes(header), variables=stated_variables(header))


def _of_a_section(path: Path, section: Section) -> Rows:
    rows = _parsed(path, section.text, section.first_line)
    found, width = rows.numbers.shape
    if found < section.count:
        missing = f"{section.count - found} of the {section.count} rows of {section.keyword} are missing"
        raise ValueError(f"{path} ends early: {missing}; copy or write it again")
    if found > section.count:
        raise ValueError(f"{path} has {found} rows of {section.keyword}, and its header says N {section.count}")
    unused = section.unused
    if width > 2 and found > 1 and (distances := section.distances()) is not None:
        if not (abs(rows.numbers[:, 1] - distances) <= _SAME_POINT * abs(np.gradient(distances))).all():
            unused = ["the distances in the rows, since the header states others, as in LAMMPS", *unused]
        rows.numbers[:, 1] = distances
    names = _LAMMPS_COLUMNS[:width] if 2 < width <= len(_LAMMPS_COLUMNS) else []
    return replace(rows, names=names, is_numbered=width > 2, section=section.keyword, unused=unused)


def _text(path: Path) -> str:
    with bytes_of(path) as file:
        raw = file.read(limits.TABLE_BYTES + 1)
    if len(raw) > limits.TABLE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {limits.TABLE_BYTES} bytes; thin it out")
    try:
        text = decode(raw, str(path))
    except StudyError as error:
        raise ValueError(f"{path}: {error.problem}") from None
    if "\0" in text:
        raise ValueError(f"{path} is not text; save it as columns of numbers")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for odd, plain in PLAIN_CHARACTERS.items():  # `translate` would take seconds on a large file
        text = text.replace(chr(odd), plain)
    return text


def _is_like_a_row(line: str, words: list[str]) -> bool:
    """Whether a line above the data is a damaged row. A title may hold a number too, but seldom this many."""
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    has_digits = re.search(r"\d[.,]\d", line) or all(re.search(r"\d", word) for word in words)
    return 2 * numbers > len(words) or (bool(has_digits) and 2 * numbers == len(words))


def _data_lines(text: str, path: Path, first_line: int) -> dict[int, str]:
    """The rows by their line. Titles and headers may stand before the first. Any other text is a damaged row."""
    found: dict[int, str] = {}
    ended, damage = 0, ""
    for place, written in enumerate(text.split("\n"), first_line):
        line = _COMMENT.sub("", written).strip(" ")
        words = [word for word in _BETWEEN.split(line.replace('"', " ")) if word]
        if words == ["&"] and found:
            ended = place
        elif word := next((word for word in words if not _NUMBER.fullmatch(word)), None):
            is_a_row = bool(found) or _is_like_a_row(line, words)
            problem = f"{path}:{place}: {word[:30]!r} is not a number; start a comment or a title with #"
            damage = problem if is_a_row else ""
        elif words:
            if ended:
                raise ValueError(f"{path}:{ended}: a second set of data starts here; keep one")
            found[place] = line
        if damage and found:
            break
    if damage or not found:
        raise ValueError(damage or f"{path} has no row of numbers")
    return found


def _separator(lines: list[str]) -> str:
    """The pattern between two columns. A comma between two digits is one only where nothing else separates."""
    if any(";" in line for line in lines):
        return ";"
    if any(re.search(r'" *, *["\d-]|\d *, *"', line) for line in lines):
        return r',(?=(?:[^"]*"[^"]*")*[^"]*$)'
    if any(re.search(r",\s|\s,(?!\d)", line) for line in lines):
        return ","
    return r"\s+" if any(len(line.split()) > 1 for line in lines) else ","


def _refuse_two_readings(rows: list[list[str]], separator: str, path: Path) -> None:
    words = [word for row in rows for word in row]
    commas = [word for word in words if "," in word]
    if commas and any("." in word for word in words):
        raise ValueError(f"{path} has both decimal points and numbers such as {commas[0]}; use one mark, for decimals")
    if commas and all(map(_THOUSANDS.fullmatch, commas)):
        raise ValueError(f"{path}: the comma in {commas[0]} may mark decimals or thousands; save it with points")
    is_whole = not any("." in word or "," in word for word in words)
    if separator == "," and is_whole and max(map(len, rows)) > 3:
        raise ValueError(f"{path}: its commas may mark decimals as well as columns; save it with points, or semicolons")


def _parsed(path: Path, text: str, first_line: int) -> Rows:
    if next(islice(_ROW_START.finditer(text), limits.TABLE_POINTS, None), None):
        raise ValueError(f"{path} has more rows than the limit of {limits.TABLE_POINTS}; thin it out")
    lines = _data_lines(text, path, first_line)
    separator = _separator(list(lines.values()))
    cut = re.compile(separator)
    rows = [[word.strip('" \t') for word in cut.split(line.strip())] for line in lines.values()]
    while all(len(row) > 1 and not row[-1] for row in rows):  # a separator at the end of every line
        rows = [row[:-1] for row in rows]
    _refuse_two_readings(rows, separator, path)
    for place, row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            problem = f"has {len(row)} column(s), and line {min(lines)} has {len(rows[0])}"
            raise ValueError(f"{path}:{place}: {problem}; write nan where a value is missing")
        if odd := [word for word in row if word and not _NUMBER.fullmatch(word)]:
            raise ValueError(f"{path}:{place}: {odd[0][:30]!r} is not one number; use one separator throughout")
    marks = str.maketrans(",dD", ".ee")
    numbers = np.array([[float(word.translate(marks) or "nan") for word in row] for row in rows])
    return Rows(numbers, list(lines))
