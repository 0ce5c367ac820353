"""MATLAB files, both the classic kind and the HDF5 kind (version 7.3)."""

from __future__ import annotations

import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from marl_grid.core.base import Array, InputError, unknown
from marl_grid.meters import limits
from marl_grid.meters.notes import Notes
from marl_grid.meters.options import ReadOptions, option
from marl_grid.meters.sheet import quoted


def read_matlab(path: Path, options: ReadOptions, notes: Notes) -> tuple[pd.DataFrame, list[list[str]]]:
    """The vectors and matrices of one length as columns, and the file's texts as `name, text` rows."""
    import h5py

    arrays = dict(_flatten("", _hdf5(path) if h5py.is_hdf5(path) else _classic(path)))
    texts = [[name, str(a.item())] for name, a in arrays.items() if a.size == 1 and a.dtype.kind == "U"]
    if options.sheet is not None:
        chosen = {n: a for n, a in arrays.items() if f"{n}.".startswith(f"{options.sheet}.")}
        if not chosen:
            raise unknown("variable", options.sheet, {name.split(".")[0] for name in arrays})
        arrays = chosen
    arrays = {n: a.T if a.ndim == 2 and a.shape[1] > len(a) else a for n, a in arrays.items() if a.ndim in (1, 2)}
    sizes: Counter[int] = Counter()
    for array in arrays.values():
        sizes[len(array)] += array.size if len(array) > 1 else 0
    if not sizes.total():
        raise InputError(
            "it has no vectors of numbers. MATLAB's table, timetable and datetime objects cannot be read: "
            "save plain arrays with datenum stamps, or use writetable"
        )
    length = sizes.most_common(1)[0][0]
    kept = {name: array for name, array in arrays.items() if len(array) == length}
    titles = {len(a): a.tolist() for a in arrays.values() if a.ndim == 1 and a.dtype.kind == "U" and len(a) != length}
    if others := [name for name, array in arrays.items() if name not in kept and array.dtype.kind != "U"]:
        notes.append(f"Variables of another length are not read: {quoted(others)}. {option('sheet')} chooses one.")
    one_struct = len({name.rpartition(".")[0] for name in kept}) == 1
    columns = {}
    for full, array in kept.items():
        name = full.rpartition(".")[2] if one_struct else full
        if array.ndim == 1:
            columns[name] = array
        elif array.shape[1] == 6 and array.dtype.kind in "fiu" and _is_datevec(array):
            columns |= dict(zip(("year", "month", "day", "hour", "minute"), array.T, strict=False))
        else:
            limits.check_shape(*array.shape)
            names = titles.get(array.shape[1]) or [f"{name} {i + 1}" for i in range(array.shape[1])]
            columns |= dict(zip((title.strip() for title in names), array.T, strict=True))
    return pd.DataFrame(columns), texts


def _is_datevec(array: Array) -> bool:
    return bool(((array >= [1900, 1, 1, 0, 0, 0]) & (array <= [2200, 12, 31, 24, 59, 60])).all())


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """The plain arrays in nested structs and cells, named as in `site.pv`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        if all(np.ndim(field) == 0 for field in value[0].values()):  # one struct for each row
            value = {key: [item[key] for item in value] for key in value[0]}
        else:
            value = {str(i + 1): item for i, item in enumerate(value)}
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith(("__", "#")):
                yield from _flatten(f"{name}.{key}" if name else key, item)
        return
    try:
        array = np.asarray(value).squeeze()
    except ValueError:  # a cell array of unlike things
        return
    if array.dtype.kind in "fiuUS":
        yield name, array.astype(str if array.dtype.kind in "US" else float)


def _classic(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        header, size = file.read(128), 0
        two_numbers = "<II" if header[126:] == b"IM" else ">II"
        while header.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(two_numbers, tag)
            end = file.tell() + length
            if kind == 15:  # compressed: its first bytes give its size when unpacked
                inner = zlib.decompressobj().decompress(file.read(min(length, 1024)), 8)
                length = struct.unpack(two_numbers, inner)[1]
            limits.check(size := size + length, "bytes", "it unpacks to")
            file.seek(end)
        file.seek(0)
        limits.check(sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(file)), "cells")
        file.seek(0)
        return loadmat(file, simplify_cells=True)


def _hdf5(path: Path) -> dict[str, Any]:
    import h5py

    size = 0

    def load(node: Any, depth: int) -> Any:
        nonlocal size
        limits.check(size := size + 100, "bytes", "it unpacks to")
        if depth > 8 or "MATLAB_object_decode" in node.attrs or "MATLAB_empty" in node.attrs:
            return None
        if isinstance(node, h5py.Group):  # links are not followed, since they may lead to other files
            keys = [k for k in node if k[0] != "#" and isinstance(node.get(k, getlink=True), h5py.HardLink)]
            return {key: load(node[key], depth + 1) for key in keys}
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None
        limits.check(size := size + node.size * max(8, node.dtype.itemsize), "bytes", "it unpacks to")
        array = np.asarray(node[()]).T  # MATLAB stores columns first
        if h5py.check_ref_dtype(node.dtype):
            items = [load(node.file[reference], depth + 1) for reference in array.ravel()]
            return items if all(np.size(item) == 1 for item in items) else {str(i + 1): x for i, x in enumerate(items)}
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)]).squeeze()
        return {name: array[name] for name in array.dtype.names} if array.dtype.names else array

    with h5py.File(path, "r") as file:
        return load(file, 0) or {}
