"""Zarr arrays and groups whose files are synced as they are written, and tables of batches with checksums."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore, MemoryStore

from mpflow.records.cell import Batch, Cell
from mpflow.records.moments import Array
from mpflow.records.rows import Row
from mpflow.storage.files import DAMAGE, reading, write_bytes

Contents = list[list[Any]]  # the name and the shape of each series in a row

CHECKSUM_BYTES = 6  # so that a float64 holds a checksum exactly
_CHUNK_BYTES = 2**18  # a chunk is rewritten as it fills, so this trades the cost of a write against the file count
_CHUNK_ROWS = (8, 256)  # the fewest and the most
_CACHED_CHUNKS = 3  # beside those that are yet to be written


class _SyncedStore(LocalStore):
    async def set(self, key: str, value: Any) -> None:
        write_bytes(self.root / key, value.to_bytes())


def checksum(place: str, payload: bytes) -> bytes:
    """A checksum of some contents and of where they belong."""
    return hashlib.blake2b(place.encode() + payload, digest_size=CHECKSUM_BYTES).digest()


def read_attributes(path: Path) -> dict[str, Any]:
    """The attributes of a group or an array. They are empty if its metadata is missing or damaged."""
    try:
        with reading(path):
            return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except DAMAGE:
        return {}


def write_group(path: Path, attributes: dict[str, Any]) -> None:
    """Write a group's metadata in one step, over any that it had. Its members are left as they are."""
    metadata: dict[str, Any] = {}
    zarr.create_group(MemoryStore(metadata), attributes=attributes, zarr_format=3)
    write_bytes(path / "zarr.json", metadata["zarr.json"].to_bytes())


def open_array(path: Path) -> Any:
    """The array at this path, or None if its metadata is missing or damaged."""
    try:
        with reading(path):
            return zarr.open_array(_SyncedStore(path), mode="r+") if (path / "zarr.json").exists() else None
    except (*DAMAGE, AttributeError):  # Zarr raises that one on metadata that is JSON of another shape
        return None


def create_array(path: Path, shape: tuple[int, ...], chunks: tuple[int, ...], **options: Any) -> Any:
    """Create an array. Only its metadata is replaced, so whatever chunks are still sound can be read again."""
    (path / "zarr.json").unlink(missing_ok=True)
    options.setdefault("compressors", [Crc32cCodec()])
    return zarr.create_array(_SyncedStore(path), shape=shape, chunks=chunks, zarr_format=3, **options)


class Table:
    """One array with a row for each batch: a checksum, then the moments of every series in `contents`."""

    def __init__(self, path: Path) -> None:
        self.path, self.array = path, open_array(path)
        self.contents: Contents = []
        self.damaged = 0  # the parts that were found unreadable
        self._chunks: dict[int, Array] = {}
        self._unwritten: set[int] = set()
        try:
            self.contents = self.array.attrs["series"]
            if not (self.array.shape[1] == self.array.chunks[1] == self._width and self.array.dtype == np.float64):
                raise ValueError
        except (AttributeError, LookupError, TypeError, ValueError):
            self.array, self.contents, self.damaged = None, [], int(path.exists())
        self.text, self._rows = json.dumps(self.contents), self.array.chunks[0] if self.contents else 0

    @property
    def _width(self) -> int:
        return 1 + sum(math.prod(shape) for _, shape in self.contents)

    def describe(self, contents: Contents, single: bool = False) -> None:
        """Write the metadata, for as many rows as the chunks on disk prove."""
        self.contents, self._chunks = contents, {}
        self.text = json.dumps(contents)
        rows = self._rows = 1 if single else int(np.clip(_CHUNK_BYTES // (8 * self._width), *_CHUNK_ROWS))
        chunks = 1 + max((int(one.name) for one in self.path.glob("c/*") if one.name.isdecimal()), default=0)
        self.array = create_array(
            self.path,
            (chunks * rows, self._width),
            (rows, self._width),
            dtype="<f8",
            fill_value=np.nan,
            dimension_names=("batch", "moment"),
            attributes={"series": contents},
        )

    def _chunk(self, row: int) -> Array:
        if (start := row - row % self._rows) not in self._chunks:
            for old in [one for one in self._chunks if one not in self._unwritten][: 1 - _CACHED_CHUNKS]:
                del self._chunks[old]
            self._chunks[start] = np.full(self.array.chunks, np.nan)
            try:
                if (self.path / f"c/{row // self._rows}/0").exists() and start < self.array.shape[0]:
                    with reading(self.path):
                        self._chunks[start][:] = self.array[start : start + self._rows]
            except DAMAGE:
                self.damaged += 1
        return self._chunks[start]

    def _checksum(self, cell: Cell, batch: Batch, values: Array) -> float:
        place = f'["{cell.address}", {batch.first}, {batch.count}, {self.text}]'
        return float(int.from_bytes(checksum(place, values.astype("<f8", copy=False).tobytes())))

    def get(self, row: int, cell: Cell, batch: Batch) -> Row | None:
        """A batch's row, or None if it was never written or fails its checksum."""
        if self.array is None:
            return None
        if row - row % self._rows not in self._chunks and not os.path.exists(f"{self.path}/c/{row // self._rows}/0"):
            return None
        stored = self._chunk(row)[row % self._rows]
        if math.isnan(stored[0]):
            return None
        if stored[0] != self._checksum(cell, batch, stored[1:]):
            self.damaged += 1
            return None
        return Row(self.text, stored[1:].copy())

    def put(self, row: int, cell: Cell, batch: Batch, values: Array) -> None:
        """Set a batch's row. It reaches the disk with the next `flush`."""
        stored = self._chunk(row)[row % self._rows]
        stored[0], stored[1:] = self._checksum(cell, batch, values), values
        self._unwritten.add(row - row % self._rows)

    def flush(self) -> None:
        if self._unwritten and (end := max(self._unwritten) + self._rows) > self.array.shape[0]:
            self.array.resize((end, self.array.shape[1]))
        for start in sorted(self._unwritten):
            self.array[start : start + self._rows] = self._chunks[start]
            self._unwritten.remove(start)
