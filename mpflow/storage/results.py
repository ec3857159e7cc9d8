"""Datasets as Zarr stores."""

import threading
import warnings
from pathlib import Path

import xarray as xr

from mpflow.storage.files import replacing

_FILTERS = threading.Lock()  # Python's warning filters belong to the whole process
_UNSPECIFIED = "Consolidated metadata is currently not part"
warnings.filterwarnings("ignore", _UNSPECIFIED)  # here too, since another thread may restore the filters in a write


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    # Without consolidated metadata, a plain xarray.open_zarr would warn on every read.
    with replacing(path) as aside, _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", _UNSPECIFIED)
        dataset.to_zarr(aside, mode="w", zarr_format=3, consolidated=True)


def read_dataset(path: Path) -> xr.Dataset:
    """In memory, with its names as Python strings, as it was before it was written."""
    dataset = xr.load_dataset(path, engine="zarr").drop_encoding()
    names = {name: values.astype(object) for name, values in dataset.variables.items() if values.dtype.kind == "T"}
    return dataset.assign_coords({name: names.pop(name) for name in names.keys() & dataset.coords.keys()}).assign(names)
