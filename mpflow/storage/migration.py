"""Reads a folder of format 1, which has no plan: its manifest holds the choices, and its groups describe the cells."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpflow.records.cell import Cell
from mpflow.records.plan import Plan, PlannedCell, Target
from mpflow.records.schedule import Schedule
from mpflow.storage.arrays import read_attributes

_NUMERICS_VERSION = 2  # of the release that wrote format 1
_DEFAULT_ETA = 0.05  # format 1 does not say whether a study gave this value or left it out
# That release's rule for the sizes of batches, which must stay as it is here.
_RAMP = (64, 16, 4, 1)
_REPLICAS_SIDE_BY_SIDE, _LEAST_MULTIPLE = 32, 8  # for a system of a few coordinates; both were 1 for a chain or a fluid
_MOST_MULTIPLES = 160_000  # in a batch of a second, since it counted at least 200 ns for each replica


def _sizes_of_format_1(multiples: int, has_particles: bool) -> tuple[int, ...]:
    unit, least = (1, 1) if has_particles else (_REPLICAS_SIDE_BY_SIDE, min(multiples, _LEAST_MULTIPLE))
    return tuple(unit * max(least, multiples // share) for share in _RAMP)


def _as_it_was_cut(cell: Cell, addresses: dict[str, int]) -> Cell:
    """The cell with the address and the sizes of its stored batches. `addresses` gives each one's numerics version.

    Format 1 does not store the sizes, but its address is a hash that covers them, and they depend on one whole number.
    So that number is found by trial, whatever today's count of a step's work would make of the cell.
    """
    has_particles = not {"chain", "fluid"}.isdisjoint(json.loads(cell.physics)["system"])
    for address, version in reversed(addresses.items()):
        prefix = hashlib.sha256((json.dumps([version, cell.describe()], sort_keys=True)[:-1] + ", ").encode())
        for multiples in range(1, _MOST_MULTIPLES):
            sizes, digest = _sizes_of_format_1(multiples, has_particles), prefix.copy()
            digest.update(f"{list(sizes)}]".encode())
            if digest.hexdigest().startswith(address):
                return replace(cell, address=address, sizes=sizes)
    return cell


def plans_of_format_1(folder: Path, physical_keys: tuple[str, ...], sized: Callable[[Cell], Cell]) -> list[Plan]:
    """The settled plan of the run that wrote the manifest; none if there is no manifest of that format.

    `sized` gives a cell today's cost. How it was cut into batches follows from its address.
    """
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
        if manifest["format_version"] != 1:
            return []
        study, entries = dict(manifest["study"]), list(manifest["cells"])
    except (OSError, ValueError, LookupError, TypeError):
        return []
    physics = json.dumps({key: value for key, value in study.items() if key in physical_keys})
    groups = {path.name: read_attributes(path) for path in sorted(folder.glob("batches/*/"))}

    def planned(entry: dict[str, Any], is_evidence: bool = False) -> PlannedCell:
        estimators, schedule = tuple(entry["estimators"]), Schedule(**entry["schedule"])
        eta = study["eta"] if "nemd" in estimators else 0.0
        cell = Cell(physics, entry["scheme"], estimators, schedule, study["seed"], eta)
        if is_evidence:  # that release's pilot always had this seed, and its manifest left this estimator out
            cell = replace(cell, estimators=tuple(sorted({"autocorrelation", *estimators})), seed=1, purpose="pilot")
        cell = sized(cell)
        own = {name: group for name, group in groups.items() if group.get("cell") == cell.describe()}
        addresses = {name: group.get("numerics_version", _NUMERICS_VERSION) for name, group in own.items()}
        return PlannedCell(_as_it_was_cut(cell, addresses), Target(entry["replicas"]))

    cells = tuple(map(planned, entries))
    defaults = {"estimators": list(dict.fromkeys(name for entry in entries for name in entry["estimators"]))}
    chosen = {key: (defaults | study)[key] for key in manifest["chosen"]}
    reasons = dict.fromkeys(chosen, "an earlier release chose it")
    evidence = manifest["evidence"] and planned(manifest["evidence"], is_evidence=True)
    warnings = tuple(manifest["warnings"])
    plan = Plan(manifest["name"], study, chosen, reasons, cells, evidence, warnings=warnings, settled=True)
    plan = replace(plan, numerics_version=_NUMERICS_VERSION)
    if study["eta"] != _DEFAULT_ETA:
        return [plan]
    if "nemd" in plan.estimators:
        return [
            replace(plan, chosen=chosen | {"eta": _DEFAULT_ETA}, reasons=reasons | {"eta": "it was the default"}),
            plan,
        ]
    return [replace(plan, study={key: value for key, value in study.items() if key != "eta"}), plan]
