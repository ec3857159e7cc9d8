"""Datasets as Zarr stores. Zarr is handed a store and never a path, in which it would read `::` and `~` its own way."""

import threading
import warnings
from pathlib import Path

import xarray as xr
from zarr.storage import LocalStore

from mpflow.storage.files import reading, replacing

_FILTERS = threading.Lock()  # Python's warning filters belong to the whole process
_UNSPECIFIED = "Consolidated metadata is currently not part"
warnings.filterwarnings("ignore", _UNSPECIFIED)  # here too, since another thread may restore the filters in a write


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    # Without consolidated metadata, a plain xarray.open_zarr would warn on every read.
    with replacing(path) as aside, _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _UNSPECIFIED)
        dataset.to_zarr(LocalStore(aside), mode="w", zarr_format=3, consolidated=True)


def read_dataset(path: Path) -> xr.Dataset:
    """The dataset in memory, with its names as Python strings, as it was before it was written."""
    with reading(path), xr.open_zarr(LocalStore(path, read_only=True), chunks=None) as stored:
        dataset: xr.Dataset = stored.load().drop_encoding()
    names = {name: values.astype(object) for name, values in dataset.variables.items() if values.dtype.kind == "T"}
    return dataset.assign_coords({name: names.pop(name) for name in names.keys() & dataset.coords.keys()}).assign(names)
