"""Zarr arrays and groups whose files are synced as they are written, and the sealed rows of a table of batches."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from mpflow.records.cell import Batch, Cell
from mpflow.records.moments import Array, Sums
from mpflow.records.series import Series
from mpflow.storage.files import write_bytes

Contents = list[list[Any]]  # the name and the shape of each series in a row

SEAL_BYTES = 6  # so that a float64 holds a seal exactly
_CHUNK_BYTES = 2**18  # a chunk is rewritten for each batch, so this trades the cost of a write against the file count
_CHUNK_ROWS = (8, 256)  # the fewest and the most
_CACHED_CHUNKS = 3  # batches land nearly in order


class _SyncedStore(LocalStore):
    async def set(self, key: str, value: Any) -> None:
        write_bytes(self.root / key, value.to_bytes())


def seal(place: str, payload: bytes) -> bytes:
    """A checksum of some contents and of where they belong."""
    return hashlib.blake2b(place.encode() + payload, digest_size=SEAL_BYTES).digest()


def read_attributes(path: Path) -> dict[str, Any]:
    """Of a group or an array; empty if its metadata is missing or damaged."""
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def write_group(path: Path, attributes: dict[str, Any]) -> None:
    write_bytes(
        path / "zarr.json", json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()
    )


def open_array(path: Path) -> Any:
    """None if its metadata is missing or damaged."""
    try:
        return zarr.open_array(_SyncedStore(path), mode="r+") if (path / "zarr.json").exists() else None
    except Exception:  # damaged metadata fails in many ways, and all mean the same
        return None


def create_array(path: Path, shape: tuple[int, ...], chunks: tuple[int, ...], **options: Any) -> Any:
    """Only the metadata is replaced, so whatever chunks are still sound can be read again."""
    (path / "zarr.json").unlink(missing_ok=True)
    return zarr.create_array(
        _SyncedStore(path), shape=shape, chunks=chunks, compressors=[Crc32cCodec()], zarr_format=3, **options
    )


def contents_of(sums: Sums) -> Contents:
    return [[series.name, list(values.shape)] for series, values in sums.items()]


class Table:
    """One array with a row for each batch: a seal, then the moments of every series in `contents`."""

    def __init__(self, path: Path) -> None:
        self.path, self.array = path, open_array(path)
        self.contents: Contents = []
        self.damaged = 0  # the parts that were found unreadable
        self._chunks: dict[int, Array] = {}
        try:
            self.contents = self.array.attrs["series"]
            if not (self.array.shape[1] == self.array.chunks[1] == self._width and self.array.dtype == np.float64):
                raise ValueError
        except (AttributeError, LookupError, TypeError, ValueError):
            self.array, self.contents, self.damaged = None, [], int(path.exists())

    @property
    def _width(self) -> int:
        return 1 + sum(math.prod(shape) for _, shape in self.contents)

    def describe(self, contents: Contents, single: bool = False) -> None:
        """Writes the metadata, over as many rows as the chunks on disk prove."""
        self.contents, self._chunks = contents, {}
        rows = 1 if single else int(np.clip(_CHUNK_BYTES // (8 * self._width), *_CHUNK_ROWS))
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

    def _chunk(self, row: int) -> tuple[Array, slice]:
        rows = self.array.chunks[0]
        span = slice(row // rows * rows, (row // rows + 1) * rows)
        if span.start not in self._chunks:
            if len(self._chunks) >= _CACHED_CHUNKS:
                del self._chunks[next(iter(self._chunks))]
            self._chunks[span.start] = np.full(self.array.chunks, np.nan)
            try:
                if span.stop <= self.array.shape[0]:
                    self._chunks[span.start][:] = self.array[span]
            except Exception:
                self.damaged += 1
        return self._chunks[span.start], span

    def _seal(self, cell: Cell, batch: Batch, values: Array) -> float:
        place = json.dumps([cell.address, batch.first, batch.count, self.contents])
        return float(int.from_bytes(seal(place, values.astype("<f8").tobytes())))

    def get(self, row: int, cell: Cell, batch: Batch) -> Sums | None:
        """None for a row that was never written, or fails its seal."""
        if self.array is None:
            return None
        chunk, span = self._chunk(row)
        found, values = chunk[row - span.start, 0], chunk[row - span.start, 1:].copy()
        if found != self._seal(cell, batch, values):
            self.damaged += not math.isnan(found)
            return None
        parts = np.split(values, np.cumsum([math.prod(shape) for _, shape in self.contents])[:-1])
        return {Series.named(name): one.reshape(shape) for (name, shape), one in zip(self.contents, parts, strict=True)}

    def put(self, row: int, cell: Cell, batch: Batch, sums: Sums) -> None:
        chunk, span = self._chunk(row)
        values = np.concatenate([part.ravel() for part in sums.values()])
        chunk[row - span.start] = np.concatenate([[self._seal(cell, batch, values)], values])
        if span.stop > self.array.shape[0]:
            self.array.resize((span.stop, self.array.shape[1]))
        self.array[span] = chunk
