"""A folder's plans. `plan.json` is the current one, and `plans/` keeps one for each study that has run there.

Snakemake deletes a job's outputs before it runs the job again, so only `plans/` is relied on.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpflow.errors import MpflowError
from mpflow.records.plan import Plan, Sampled
from mpflow.records.series import SNAPSHOT
from mpflow.storage.files import DAMAGE, reading, write_text
from mpflow.versions import FORMAT_VERSION


def _read(path: Path) -> tuple[int, Plan]:
    data = json.loads(path.read_bytes())
    if data.pop("format_version") > FORMAT_VERSION:
        raise MpflowError(f"{path} has a newer format than {FORMAT_VERSION}; use a newer mpflow, or another folder")
    return int(data.pop("serial")), Plan.from_plain(data)


def _numbered(folder: Path) -> list[tuple[int, Plan]]:
    found = []
    for path in [*sorted(folder.glob("plans/*.json")), folder / "plan.json"]:
        with (
            suppress(*DAMAGE, AttributeError),
            reading(path),
        ):  # a plan that is lost is made again, from the pilot's batches
            found.append(_read(path))
    return sorted(found, key=lambda entry: -entry[0])


def stored_plans(folder: Path) -> list[Plan]:
    """The plans that a folder holds, the latest first."""
    return [plan for _, plan in _numbered(folder)]


def keep_plan(plan: Plan, folder: Path, current: bool = True) -> None:
    """Store a plan in the place of the earlier one for the same study and numerics.

    A file that already holds the plan is left alone, since Snakemake would take a newer file for a changed one.
    """
    numbered = _numbered(folder)
    serial, latest = numbered[0] if numbered else (0, None)
    if latest is None or json.dumps(latest.to_plain()) != json.dumps(plan.to_plain()):
        serial += 1
    text = json.dumps({"format_version": FORMAT_VERSION, "serial": serial} | plan.to_plain(), indent=1)
    name = hashlib.sha256(json.dumps([plan.numerics_version, plan.request]).encode()).hexdigest()[:16]
    paths = [folder / "plans" / f"{name}.json"]
    if current:
        paths.append(folder / "plan.json")
    for path in paths:
        if not path.is_file() or path.read_bytes() != text.encode():
            write_text(path, text)


def _with_sums(sampled: Sampled) -> dict[str, Any]:
    cell = sampled.cell
    return {
        "scheme": cell.scheme,
        "estimators": cell.estimators,
        "schedule": cell.schedule.to_plain(),
        "replicas": sampled.replicas,
        "sums": dict(
            sorted((series.name, values.tolist()) for series, values in sampled.sums.items() if series != SNAPSHOT)
        ),
    }


def write_manifest(plan: Plan, sampled: list[Sampled], folder: Path) -> None:
    """Write the merged sums as JSON, for users' scripts. `sampled` holds the plan's cells, and then its evidence."""
    manifest = {
        "format_version": FORMAT_VERSION,
        "name": plan.name,
        "study": plan.study,
        "chosen": list(plan.chosen),
        "cells": [_with_sums(one) for one in sampled[: len(plan.cells)]],
        "evidence": plan.evidence and _with_sums(sampled[-1]),
        "seconds": plan.seconds,
        "warnings": [*plan.warnings, *(doubt.warning for doubt in plan.doubts)],
    }
    write_text(folder / "manifest.json", json.dumps(manifest))
