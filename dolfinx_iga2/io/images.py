"""Scans and micrographs, from files to labels."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import PIL

from dolfinx_iga2.io import rasters
from dolfinx_iga2.io.rasters import TRANSPARENT, Raster, UnreadableError
from dolfinx_iga2.support.arrays import Ints, chunks, finite_array, whole_numbers
from dolfinx_iga2.support.limits import TooLargeError

_NPY, _HDF5 = b"\x93NUMPY", b"\x89HDF"
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".dream3d")
# Up to so many values are labels, however they lie. More are, if they form regions, as grains do.
_FEW_LABELS = 8
# A value forms regions if this share of its pixels equal their neighbours in two directions.
_REGION = 0.2
# In a smooth picture, over this share of the changes between neighbours go to a value next in size.
_GRADUAL = 0.9
# ITU-R 601, as in Pillow's conversion to grey.
_LUMA = {16: 0.299, 8: 0.587, 0: 0.114}


def read_image(
    path: str | os.PathLike[str],
    threshold: float | Sequence[float] | None = None,
    *,
    dataset: str | None = None,
    axes: str | None = None,
) -> Ints:
    """The labels of a picture or a scan, indexed [x, y] or [x, y, z].

    A picture is read as it looks, with y up and a stack's slices along z. Its labels are its grey
    levels, from 0 for black to 255 for white; with colour they are 0xRRGGBB. Transparent is -1.

    Args:
        path: A PNG, BMP or TIFF picture, a TIFF stack, a folder of numbered slices, or an array in
            a `.npy` or HDF5 file.
        threshold: For data that is not segmented: the label is 1 above this value, and else 0.
            Several values give the labels 0, 1, 2, …
        dataset: The array's name, in an HDF5 file that has several.
        axes: The order of an array's axes, such as "zyx". "z-yx" also turns y over, as for a stack
            of pictures. By default it is what an HDF5 file says, or else "xyz".
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file or a folder, not be a {type(path).__name__}")
    path = Path(path).expanduser()
    mark = b""
    if not path.is_dir():
        with open(path, "rb") as file:
            mark = file.read(len(_NPY))
    is_hdf5 = mark.startswith(_HDF5) or (bool(mark) and path.suffix.lower() in _HDF5_SUFFIXES)
    if dataset is not None and not is_hdf5:
        raise ValueError(f"dataset is for HDF5 files, and {path} is none")
    if is_hdf5 or mark == _NPY:
        with _reading(path):
            values, stated = _hdf5_array(path, dataset) if is_hdf5 else (_npy_array(path), None)
            values = _in_order(values, stated if axes is None else axes)
        return np.array(_segmented(values, threshold, path), order="C")
    if axes is not None:
        raise ValueError(f"axes is for .npy and HDF5 files: the picture {path} is read as it looks")
    with _reading(path):
        raster = _folder(path) if path.is_dir() else rasters.read_raster(path)
    labels = _picture_labels(raster, threshold, path)[:, ::-1].T
    return np.array(labels[:, :, 0] if labels.shape[2] == 1 else labels, order="C")


class _NamedError(ValueError):
    """Its message has the file's name."""


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Decoders fail on damaged files in every conceivable way."""
    try:
        yield
    except (TooLargeError, _NamedError, ImportError, PermissionError):
        raise
    except UnreadableError as error:
        raise _NamedError(f"cannot use {path}: {error}") from None
    except PIL.UnidentifiedImageError:
        raise _NamedError(
            f"{path} is damaged, or is no PNG, BMP, TIFF, .npy or HDF5 file"
        ) from None
    except Exception as error:
        raise _NamedError(f"{path} is damaged: {error}") from error


def _picture(path: Path) -> Raster:
    with _reading(path):
        return rasters.read_raster(path)


def _folder(path: Path) -> Raster:
    return rasters.read_slices(rasters.slice_files(path), _picture)


def _npy_array(path: Path) -> np.ndarray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "objects" in str(error):
            raise UnreadableError("it holds Python objects, and no numbers") from None
        raise
    rasters.require_room(values.shape, values.itemsize, path)
    return np.asarray(values)


def _hdf5_array(path: Path, name: str | None) -> tuple[np.ndarray, str | None]:
    """The values, and the order of their axes if the file states it."""
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{path} is an HDF5 file, which needs the extra dolfinx_iga2[hdf5]: pip install h5py"
        ) from None
    with h5py.File(path, "r") as file:
        images: list[str] = []
        file.visititems(
            lambda key, item: images.append(key) if getattr(item, "ndim", 0) >= 2 else None
        )
        if name is None and len(images) == 1:
            name = images[0]
        if name is None or not isinstance(data := file.get(name), h5py.Dataset):
            missing = "" if name is None else f"it has no dataset {name!r}; "
            raise UnreadableError(f"{missing}choose among its images with dataset=: {images[:20]}")
        rasters.require_room(data.shape, data.dtype.itemsize, path)
        # FANS's files have the attribute.
        stated = data.attrs.get("permute_order", "".join(axis.label for axis in data.dims))
        stated = (stated.decode() if isinstance(stated, bytes) else str(stated)).lower()
        return data[()], stated if sorted(stated) in (["x", "y"], ["x", "y", "z"]) else None


def _in_order(values: np.ndarray, axes: str | None) -> np.ndarray:
    if values.ndim == 4 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.ndim not in (2, 3) or values.size == 0 or values.dtype.kind not in "biuf":
        raise UnreadableError(
            f"an image has 2 or 3 axes of numbers, not shape {values.shape} of {values.dtype}"
        )
    names = "xyz"[: values.ndim]
    given = re.findall("-?.", names if axes is None else str(axes).lower())
    letters = [axis[-1] for axis in given]
    if sorted(letters) != list(names):
        raise UnreadableError(
            f"its shape is {values.shape}, so axes must be an order of {names!r}, not {axes!r}"
        )
    values = np.flip(values, tuple(k for k, axis in enumerate(given) if axis[0] == "-"))
    return values.transpose([letters.index(name) for name in names])


def _picture_labels(raster: Raster, threshold: Any, path: Path) -> Ints:
    values = raster.values
    if threshold is not None and raster.is_colour:
        channels = (np.float32(w) * (values >> k).astype(np.uint8) for k, w in _LUMA.items())
        values = np.rint(sum(channels))
    labels = _segmented(values, threshold, path, raster.blur)
    if raster.depth == 16:
        labels = rasters.narrowed(labels)
    if raster.transparent is not None:
        labels = np.where(raster.transparent, np.int8(TRANSPARENT), labels)
    return labels


def _segmented(values: np.ndarray, threshold: Any, path: Path, blur: str = "") -> Ints:
    if values.dtype == bool:
        values = values.view(np.uint8)
    least, most = values.min(), values.max()
    if not np.isfinite([least, most]).all():
        raise ValueError(f"{path} holds NaN or infinity")
    if threshold is not None:
        return _thresholded(values, threshold, least, most, path)
    if not blur:
        try:
            labels = whole_numbers(values, str(path))
        except ValueError:
            blur = "its values are not all whole numbers"
        else:
            if not (blur := _noise(labels)):
                return labels.astype(labels.dtype.newbyteorder("="), copy=False)
    advice = f"threshold={(float(least) + float(most)) / 2:g}" if most < 2**16 else "threshold=…"
    raise ValueError(
        f"{path} is not segmented, or was saved with loss: {blur}. Say where the phases part, as "
        f"in iga.read_image(path, {advice})"
    )


def _thresholded(values: np.ndarray, threshold: Any, least: Any, most: Any, path: Path) -> Ints:
    limits = np.atleast_1d(finite_array(threshold, "threshold"))
    if limits.ndim > 1 or not 0 < len(limits) < 256 or (np.diff(limits) <= 0).any():
        raise ValueError(f"threshold must be a number or some rising ones, not {threshold!r}")
    if not least <= limits[0] <= limits[-1] < most:
        raise ValueError(
            f"{path} has values from {least:g} to {most:g}, so threshold={threshold!r} would "
            "leave a phase empty"
        )
    labels = np.zeros(values.shape, np.uint8)
    for limit in limits:
        labels += values > limit
    return labels


def _noise(labels: Ints) -> str:
    """Why these are measured levels and no labels; empty if they are labels."""
    planes = np.moveaxis(np.atleast_3d(labels), np.argmin(np.atleast_3d(labels).shape), 0)
    parts = chunks(len(planes), planes[0].size)
    found = np.unique(np.concatenate([np.unique(planes[part]) for part in parts]))
    if len(found) <= _FEW_LABELS or min(planes.shape[1:]) < 2:
        return ""
    pixels, inner, changes = np.zeros(len(found)), np.zeros(len(found)), np.zeros(3)
    for part in parts:
        ranks = np.searchsorted(found, planes[part])
        own, steps = ranks[:, 1:, 1:], [np.diff(ranks, axis=1)[:, :, 1:], np.diff(ranks)[:, 1:]]
        pixels += np.bincount(own.ravel(), minlength=len(found))
        inner += np.bincount(own[(steps[0] == 0) & (steps[1] == 0)], minlength=len(found))
        changes += np.bincount(np.abs(steps).clip(max=2).ravel(), minlength=3)
    is_speckled = np.mean(inner <= _REGION * pixels) > 0.5
    # Layers that are numbered in order change by one too, but are fewer.
    is_gradual = len(found) > _FEW_LABELS**2 and changes[1] > _GRADUAL * changes[1:].sum()
    if is_speckled or is_gradual:
        return f"it has {len(found):,} values, which form no distinct regions"
    return ""
