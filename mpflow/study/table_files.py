"""A table's file to its rows of numbers, in whatever dialect its program or its spreadsheet wrote it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpflow.errors import StudyError
from mpflow.study import limits
from mpflow.study.text import decode
from mpflow.symbolic import Array

_COMMENT = re.compile(r"(#|@|%|!|//).*")
_NUMBER = re.compile(r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?|inf(inity)?|nan)", re.IGNORECASE)
_BETWEEN = re.compile(r"[\s,;]+")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# Unicode's own normal form would also turn 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(ord("!"), ord("~") + 1)}
_PLAIN = _FULL_WIDTH | {0xA0: " ", 0x2212: "-", 0xFEFF: "", 0x1A: ""}


@dataclass(frozen=True)
class Rows:
    numbers: Array  # [row, column]
    lines: list[int]
    periodic: list[bool]  # by axis, as far as a header says


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.TABLE_BYTES + 1)
        if len(raw) > limits.TABLE_BYTES:
            raise ValueError(f"{path} is larger than the limit of {limits.TABLE_BYTES} bytes; thin it out")
        text = decode(raw, str(path))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; a path is relative to the study") from None
    except StudyError as error:
        raise ValueError(f"{path}: {error.problem}") from None
    if "\0" in text:
        raise ValueError(f"{path} is not text; save it as columns of numbers")
    return re.sub("\r+\n?", "\n", text).translate(_PLAIN)


def _periodic(text: str) -> list[bool]:
    """PLUMED has a line `#! SET periodic_NAME true` for each axis. Colvars has `# lower width bins 1` after a count."""
    if (fields := re.search(r"(?m)^#! *FIELDS(.*)", text)) and "periodic_" in text:
        return [bool(re.search(rf"SET +periodic_{re.escape(name)} +true", text)) for name in fields[1].split()[:2]]
    colvars = re.match(r"\s*# *[12] *\n((?:#(?: +\S+){3} +[01] *\n)+)", text)
    return [line.split()[-1] == "1" for line in colvars[1].splitlines()] if colvars else []


def _is_like_a_row(line: str, words: list[str]) -> bool:
    """A title may hold a number too, but seldom this many, and then a whole one."""
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    has_digits = re.search(r"\d[.,]\d", line) or all(re.search(r"\d", word) for word in words)
    return bool(has_digits) and 2 * numbers >= len(words)


def _data_lines(text: str, path: Path) -> dict[int, str]:
    """Titles and headers may stand before the first row. Any other text is a row that has been damaged."""
    found: dict[int, str] = {}
    ended, damage = 0, ""
    for place, written in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", written).strip(" ")
        words = [word for word in _BETWEEN.split(line.replace('"', " ")) if word]
        if words == ["&"] and found:
            ended = place
        elif word := next((word for word in words if not _NUMBER.fullmatch(word)), None):
            damage = f"{path}:{place}: {word[:30]!r} is not a number; start a comment or a title with #"
            damage *= bool(found) or _is_like_a_row(line, words)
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
    """As a pattern. A comma separates, unless something else does and it stands between two digits."""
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


def read_rows(path: Path) -> Rows:
    text = _text(path)
    lines = _data_lines(text, path)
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
    return Rows(numbers, list(lines), _periodic(text))
