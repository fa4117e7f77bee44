"""Pictures and stacks of them as they look, whatever the encoding. Pillow and tifffile decode."""

import contextlib
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import PIL.ImageOps
import tifffile

from dolfinx_iga2.support.limits import require_memory

TRANSPARENT = -1
_FORMATS = ("PNG", "BMP", "TIFF", "JPEG", "GIF", "PPM")
_SUFFIXES = {".png", ".bmp", ".tif", ".tiff", ".jpg", ".jpeg", ".gif", ".pbm", ".pgm", ".ppm"}
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GREY_AS_COLOUR = 0x010101
# By TIFF's Orientation tag: whether to transpose, and then the steps of rows and columns.
_ORIENTATIONS = {
    1: (False, 1, 1), 2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1),
    5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1),
}  # fmt: skip
_JPEG = "it is compressed as JPEG, which blurs the phases' edges"


class UnreadableError(ValueError):
    """The file is whole, but is no picture of a cell."""


class Raster(NamedTuple):
    """Grey levels, or colours as 0xRRGGBB, by [slice, row from the top, column].

    Attributes:
        depth: The bits of a grey level in the file.
        blur: Why the values cannot be labels, if that is known.
        transparent: Where there is nothing to see, if anywhere.
    """

    values: np.ndarray
    depth: int
    is_colour: bool = False
    blur: str = ""
    transparent: Any = None


def require_room(shape: Sequence[int], itemsize: int, path: Path) -> None:
    """For the unpacked values, their labels, and a copy in the cell's order."""
    task = f"{path}, unpacked to {' × '.join(f'{n:,}' for n in shape)} values,"
    require_memory(4.0 * itemsize * math.prod(shape), task, "crop it, or keep every second voxel")


def narrowed(values: np.ndarray) -> np.ndarray:
    """The 8-bit values of a picture that was only saved with 16 bits; any others as they are."""
    if values.dtype == np.uint16 and not (values % 257).any():
        return (values // 257).astype(np.uint8)
    return values


def _raster(samples: np.ndarray, blur: str = "") -> Raster:
    """From [slice, row, column, sample], with grey or RGB, and perhaps alpha."""
    if samples.dtype == bool:
        samples = samples * np.uint8(255)
    depth, transparent = 8 * samples.itemsize, None
    if samples.shape[-1] in (2, 4):
        samples, alpha = samples[..., :-1], samples[..., -1]
        if (most := alpha.max()) > alpha.min():
            transparent = alpha < most / 2
            if ((alpha > 0) & (alpha < most)).any():
                blur = blur or "its edges are partly transparent"
            samples = samples * (alpha > 0)[..., None]
    if (samples[..., 1:] == samples[..., :1]).all():
        return Raster(samples[..., 0], depth, False, blur, transparent)
    samples = narrowed(samples)
    if samples.dtype != np.uint8:
        raise UnreadableError("its colours have more than 8 bits: save it in grey, or with 8")
    red, green, blue = (samples[..., k].astype(np.int32) for k in range(3))
    return Raster(red << 16 | green << 8 | blue, 8, True, blur, transparent)


def _stacked(parts: Sequence[Raster], names: Sequence[str]) -> Raster:
    first, is_colour = parts[0], any(part.is_colour for part in parts)
    for part, name in zip(parts, names):
        if (part.values.shape[1:], part.depth) != (first.values.shape[1:], first.depth):
            sizes = (
                f"{p.values.shape[2]} × {p.values.shape[1]} pixels of {p.depth} bits"
                for p in (first, part)
            )
            raise UnreadableError(
                f"its slices differ: {names[0]} has {next(sizes)}, and {name} has {next(sizes)}"
            )
    if len(parts) == 1:
        return first
    values = [
        part.values * np.int32(_GREY_AS_COLOUR) if is_colour > part.is_colour else part.values
        for part in parts
    ]
    transparent = None
    if any(part.transparent is not None for part in parts):
        transparent = np.concatenate(
            [
                np.zeros(p.values.shape, bool) if p.transparent is None else p.transparent
                for p in parts
            ]
        )
    blur = max(part.blur for part in parts)
    return Raster(np.concatenate(values), first.depth, is_colour, blur, transparent)


def _pillow_samples(image: Any, path: Path) -> np.ndarray:
    packing = image.tile[0][3] if image.format == "PNG" and image.tile else ""
    if packing == "LA;16B":
        raise UnreadableError("it has 16-bit grey with transparency: save it without the latter")
    upright = PIL.ImageOps.exif_transpose(image)
    if upright.mode in ("L", "F") or upright.mode.startswith("I"):
        return np.asarray(upright)[..., None]
    samples = np.asarray(upright.convert("RGBA" if upright.has_transparency_data else "RGB"))
    if packing in ("RGB;16B", "RGBA;16B"):
        # Pillow keeps only the first byte of each sample, which may be the same for all labels.
        with PIL.Image.open(path, formats=_FORMATS) as again:
            again.tile = [tile._replace(args=packing[:-1] + "L") for tile in again.tile]
            low = np.asarray(PIL.ImageOps.exif_transpose(again))
        return samples[..., : low.shape[-1]].astype(np.uint16) << 8 | low
    return samples


def _by_pillow(path: Path) -> Raster:
    with warnings.catch_warnings():
        # Pillow merely warns of a stack that is cut short. The size has its own check.
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", PIL.Image.DecompressionBombWarning)
        with PIL.Image.open(path, formats=_FORMATS) as image:
            require_room(image.size, 4, path)
            image.verify()
        with PIL.Image.open(path, formats=_FORMATS) as image:
            is_jpeg = image.format in ("JPEG", "MPO")
            frames, parts = 1 if is_jpeg else getattr(image, "n_frames", 1), []
            require_room((*image.size, frames), 1 if image.mode in ("1", "L") else 4, path)
            for frame in range(frames):
                image.seek(frame)
                is_jpeg = is_jpeg or "jpeg" in str(image.info.get("compression"))
                parts.append(_raster(_pillow_samples(image, path)[None], _JPEG * is_jpeg))
    return _stacked(parts, [f"page {k + 1}" for k in range(frames)])


@contextlib.contextmanager
def _complaints_raised() -> Iterator[None]:
    """tifffile only logs that a stack is cut short, and returns the pages that it has."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            errors.append(re.sub(r"^<.*?> ", "", record.getMessage()))
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if errors:
        raise OSError(errors[0])


def _tiff_series(series: Any) -> Raster:
    page, kinds = series.keyframe, tifffile.PHOTOMETRIC
    values, axes = series.asarray(), series.axes
    if page.samplesperpixel == 1:
        values = values[..., None]
    elif "S" in axes:
        values = np.moveaxis(values, axes.index("S"), -1)
    count = values.shape[-1]
    if sum(n > 1 for n in values.shape[:-3]) > 1 or count > (
        4 if page.photometric == kinds.RGB else 2
    ):
        raise UnreadableError(
            f"it has channels or times beside its slices, with axes {axes} of shape "
            f"{series.shape}: save one of them"
        )
    values = values.reshape(-1, page.imagelength, page.imagewidth, count)
    if page.photometric == kinds.PALETTE:
        palette = page.colormap.T if page.colormap.max() < 256 else page.colormap.T >> 8
        values = palette.astype(np.uint8)[values[..., 0].astype(np.uint16)]
    elif page.photometric == kinds.MINISWHITE and values.dtype.kind in "bu":
        values[..., 0] ^= values.dtype.type(2**page.bitspersample - 1)
    turned, down, across = _ORIENTATIONS[int(page.tags.valueof("Orientation", 1))]
    return _raster((values.swapaxes(1, 2) if turned else values)[:, ::down, ::across])


def _by_tifffile(path: Path) -> Raster | None:
    """None for the compressions and colour spaces that Pillow knows better."""
    with _complaints_raised(), tifffile.TiffFile(path, _multifile=False) as file:
        if len(file.pages) == 0:
            raise OSError("it has no pages")
        stacks = [series for series in file.series if not series.keyframe.is_reduced]
        for series in stacks:
            page = series.keyframe
            is_wide = page.photometric == tifffile.PHOTOMETRIC.PALETTE
            require_room(
                (*series.shape, *[len(stacks)] * (len(stacks) > 1)),
                4 if is_wide else series.dtype.itemsize,
                path,
            )
            if (
                page.compression not in tifffile.TIFF.DECOMPRESSORS
                or "JPEG" in tifffile.COMPRESSION(page.compression).name
                or page.photometric > tifffile.PHOTOMETRIC.PALETTE
                or page.bitspersample in (2, 4, 12)
            ):
                return None
        parts = [_tiff_series(series) for series in stacks]
    return _stacked(parts, [f"series {k + 1}" for k in range(len(parts))])


def read_raster(path: Path) -> Raster:
    with open(path, "rb") as file:
        is_tiff = file.read(4) in _TIFF_MARKS
    try:
        return (_by_tifffile(path) if is_tiff else None) or _by_pillow(path)
    except PIL.Image.DecompressionBombError as error:
        raise UnreadableError(f"it would unpack beyond Pillow's limit: {error}") from None


def slice_files(folder: Path) -> list[Path]:
    """The pictures of a folder in numeric order, once they are known to be one whole series."""
    files = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    if not files:
        raise UnreadableError(f"it holds no slices: their names must end in {sorted(_SUFFIXES)}")
    numbers = {path: [int(n) for n in re.findall(r"\d+", path.stem)] for path in files}
    files.sort(key=lambda path: (numbers[path], path.name))
    patterns = {re.sub(r"\d+", "#", path.stem.lower()): path.name for path in files}
    if len(patterns) > 1:
        raise UnreadableError(
            "its pictures are not one numbered series: move those away that are no slices. It has "
            + " and ".join(list(patterns.values())[:3])
        )
    table = np.array([numbers[path] for path in files], dtype=float).reshape(len(files), -1)
    # Where several numbers vary, as in a time stamp, a gap cannot be told.
    steps = np.diff(table[:, np.ptp(table, axis=0) > 0], axis=0)
    wrong = ~steps.any(axis=1)
    if steps.shape[1] == 1 and not wrong.any():
        wrong = steps[:, 0] != steps.min()
    if wrong.any():
        before, after = (path.name for path in files[int(wrong.argmax()) :][:2])
        raise UnreadableError(f"a slice is missing or is there twice: {after} follows {before}")
    return files


def read_slices(files: Sequence[Path], read: Callable[[Path], Raster]) -> Raster:
    """`read` gives the raster of one file."""
    first = read(files[0])
    require_room((*first.values.shape, len(files)), first.values.itemsize, files[0].parent)
    return _stacked([first, *map(read, files[1:])], [path.name for path in files])
