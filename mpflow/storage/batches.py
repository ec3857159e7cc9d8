"""Where the partial sums are kept (docs/results.md).

One process writes. A batch is assigned to its own row and never added to anything, so a task that ran
twice does no harm. A row that fails its checksum, or was never written, counts as missing.
"""

import json
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mpflow.errors import MpflowError
from mpflow.records.cell import Batch, Cell
from mpflow.records.moments import Sums
from mpflow.records.plan import Sampled
from mpflow.storage import arrays
from mpflow.storage.arrays import Contents, Table
from mpflow.storage.files import writing
from mpflow.versions import FORMAT_VERSION, NUMERICS_VERSION


class Store:
    """For a run without a folder: it keeps only the merged sums of each cell, as if they were one batch."""

    def __init__(self) -> None:
        self._totals: dict[str, Sums] = {}

    @property
    def damaged(self) -> int:
        """The parts that were found unreadable."""
        return 0

    def get(self, cell: Cell, batch: Batch) -> Sums | None:
        return None

    def put(self, cell: Cell, batch: Batch, sums: Sums) -> None:
        pass

    def get_checkpoint(self, cell: Cell, batch: Batch) -> bytes | None:
        return None

    def put_checkpoint(self, cell: Cell, batch: Batch, state: bytes) -> None:
        pass

    def finish(self, sampled: Sampled) -> None:
        """Takes note of a cell that has reached its target."""
        self._totals[sampled.cell.address] = sampled.sums

    def read(self, cell: Cell, replicas: int) -> Iterator[Sums]:
        """The batches of a finished cell, in their order."""
        yield self._totals[cell.address]


def check_format(root: Path) -> bool:
    """Whether a store is there. One of a newer format is refused."""
    version = arrays.read_attributes(root).get("format_version")
    if version is not None and version not in range(1, FORMAT_VERSION + 1):
        problem = f"{root} has format version {version}, and this mpflow reads up to {FORMAT_VERSION}"
        raise MpflowError(f"{problem}; use a newer mpflow, or another folder")
    return version is not None


class ZarrStore(Store):
    """The caller holds the folder's lock, unless the store is only read: then nothing is written to it."""

    def __init__(self, root: Path, writable: bool = True) -> None:
        super().__init__()
        self.root, self.writable = root, writable
        self._tables: dict[str, dict[str, Table]] = {}  # of whole batches, by cell and by name
        self._described: dict[str, dict[str, Contents]] = {}  # what each group's metadata says of those
        self._damaged = 0
        self._access = threading.RLock()  # the steps of a workflow are threads
        found = check_format(root)
        if writable:
            with writing(root):
                for leftover in [*root.rglob("*.partial"), *root.rglob(".new-*")]:  # of a write that was killed
                    leftover.unlink()
                if not found:
                    arrays.write_group(root, {"format_version": FORMAT_VERSION})

    @property
    def damaged(self) -> int:
        with self._access:
            return self._damaged + sum(table.damaged for tables in self._tables.values() for table in tables.values())

    def _whole(self, cell: Cell) -> dict[str, Table]:
        """Releases may sum different series, so a cell has a table for each set of them.

        Both the group and the table describe it, so that either can be rebuilt from the other.
        """
        if cell.address not in self._tables:
            group = self.root / cell.address
            tables = self._tables[cell.address] = {path.name: Table(path) for path in sorted(group.glob("whole*"))}
            described = arrays.read_attributes(group).get("tables")
            if isinstance(described, dict):
                self._described[cell.address] = described
                for name in described.keys() & tables.keys():
                    if self.writable and tables[name].array is None:
                        with writing(self.root):
                            tables[name].describe(described[name])
            if self.writable and tables:
                self._describe(cell)
        return self._tables[cell.address]

    def _describe(self, cell: Cell) -> None:
        tables = {name: table.contents for name, table in self._whole(cell).items() if table.contents}
        if self._described.get(cell.address) != tables:
            group = self.root / cell.address
            known = {"cell": cell.describe(), "numerics_version": NUMERICS_VERSION} | arrays.read_attributes(group)
            arrays.write_group(group, known | {"tables": tables})
            self._described[cell.address] = tables

    def _part(self, cell: Cell, batch: Batch) -> Table:
        """A batch that is cut short stands apart, so that neither more replicas nor fewer overwrite anything."""
        return Table(self.root / cell.address / f"part-{batch.index}-{batch.count}")

    def _table_for(self, cell: Cell, contents: Contents) -> Table:
        tables = self._whole(cell)
        if found := next((table for table in tables.values() if table.contents == contents), None):
            return found
        taken = "whole" in tables and tables["whole"].contents
        name = f"whole-{arrays.seal('', json.dumps(contents).encode()).hex()}" if taken else "whole"
        tables.setdefault(name, Table(self.root / cell.address / name)).describe(contents)
        return tables[name]

    def get(self, cell: Cell, batch: Batch) -> Sums | None:
        with self._access:
            if batch.whole:
                rows = (table.get(batch.index, cell, batch) for table in self._whole(cell).values())
                return next(filter(None, rows), None)
            sums = (table := self._part(cell, batch)).get(0, cell, batch)
            self._damaged += table.damaged
            return sums

    def put(self, cell: Cell, batch: Batch, sums: Sums) -> None:
        if not self.writable:
            return
        with self._access, writing(self.root):
            if batch.whole:
                table = self._table_for(cell, arrays.contents_of(sums))
            else:
                (table := self._part(cell, batch)).describe(arrays.contents_of(sums), single=True)
            self._describe(cell)
            table.put(batch.index * batch.whole, cell, batch, sums)
            shutil.rmtree(self._checkpoint(cell, batch), ignore_errors=True)

    def finish(self, sampled: Sampled) -> None:
        pass

    def read(self, cell: Cell, replicas: int) -> Iterator[Sums]:
        for batch in cell.batches(replicas):
            if (sums := self.get(cell, batch)) is None:
                problem = f"batch {batch.index} of {cell.label} is missing from {self.root}, or damaged"
                raise MpflowError(f"{problem}; run the study again in this folder to compute it")
            yield sums

    def _checkpoint(self, cell: Cell, batch: Batch) -> Path:
        return self.root / cell.address / f"checkpoint-{batch.index}-{batch.count}"

    def _sealed(self, cell: Cell, batch: Batch, state: bytes) -> bytes:
        return arrays.seal(f"{cell.address} {batch.first} {batch.count}", state) + state

    def get_checkpoint(self, cell: Cell, batch: Batch) -> bytes | None:
        if not (path := self._checkpoint(cell, batch)).exists():
            return None
        try:
            sealed = np.asarray(arrays.open_array(path)[:]).tobytes()
        except Exception:
            sealed = b""
        if sealed == self._sealed(cell, batch, state := sealed[arrays.SEAL_BYTES :]):
            return state
        self._damaged += 1
        return None

    def put_checkpoint(self, cell: Cell, batch: Batch, state: bytes) -> None:
        if not self.writable:
            return
        sealed, path = np.frombuffer(self._sealed(cell, batch, state), np.uint8), self._checkpoint(cell, batch)
        with self._access, writing(self.root):
            self._describe(cell)
            array = arrays.open_array(path)  # in place, so that the last checkpoint stands until this one is whole
            if array is None or array.shape != sealed.shape:
                array = arrays.create_array(path, sealed.shape, sealed.shape, dtype="u1", dimension_names=("byte",))
            array[:] = sealed
