"""What the lines above a table's numbers say: the names of its columns, and which variables are periodic."""

import csv
import re

_COMMENT_MARK = re.compile(r"^\s*(#+!?|%+|!|//)\s*")
_NAME_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')


def periodic_axes(header: str) -> list[bool]:
    """For each variable, whether the header calls it periodic.

    PLUMED has a line `#! SET periodic_NAME true` for each, and Colvars has `# lower width bins 1` after a count.
    """
    if (fields := re.search(r"(?m)^#! *FIELDS(.*)", header)) and "periodic_" in header:
        names = fields[1].split()[:2]
        return [bool(re.search(rf"SET +periodic_{re.escape(name)} +true", header)) for name in names]
    colvars = re.match(r"\s*# *[12] *\n((?:#(?: +\S+){3} +[01] *\n)+)", header)
    return [line.split()[-1] == "1" for line in colvars[1].splitlines()] if colvars else []


def stated_variables(header: str) -> int | None:
    """The number of variables, where PLUMED or Colvars states it."""
    if colvars := re.match(r"\s*# *(\d) *\n#(?: +\S+){3} +[01] *\n", header):
        return int(colvars[1])
    return len(re.findall(r"(?m)^#! *SET +nbins_", header)) or None


def column_names(header: str, count: int) -> list[str]:
    """A name for each of `count` columns, or none at all. A column of row numbers may have the empty name."""
    if fields := re.search(r"(?m)^#?! *FIELDS(.*)", header):
        names = fields[1].split()
        return names if len(names) == count else []
    if re.search(r"(?m)^@", header):
        return _names_for_grace(header, count)
    for line in [line for line in header.split("\n") if line.strip()][::-1][:3]:  # units or a rule may come between
        text = _COMMENT_MARK.sub("", line)
        for names in _readings(text):
            if text == line and len(names) == count - 1 > 1:  # R names no column of row numbers
                names = ["", *names]
            is_units = all(re.match(r"[(\[]", name) for name in names)
            if len(names) == count and not is_units and all(re.search(r"[^\W\d]", name) for name in names[1:2]):
                return names
    return []


def _readings(line: str) -> list[list[str]]:
    """The line's names, as each separator would cut them."""
    readings = []
    for separator in "\t;,":
        if separator in line and "\0" not in line:
            names = [name.strip() for name in next(csv.reader([line[:10_000]], delimiter=separator))]
            readings += [names, [name for name in names if name]]
    return [*readings, [name.strip('"') for name in _NAME_WITH_UNIT.findall(line)]]


def _names_for_grace(header: str, count: int) -> list[str]:
    """The names in an .xvg file of GROMACS, which has a label for each axis and a legend for each set of values."""
    labels = dict(re.findall(r'(?m)^@\s*([xy])axis\s+label\s+"([^"]*)"', header))
    legends = re.findall(r'(?m)^@\s*s\d+\s+legend\s+"([^"]*)"', header) or [labels.get("y", "")]
    return [labels.get("x") or "x", *legends] if len(legends) == count - 1 and all(legends) else []
