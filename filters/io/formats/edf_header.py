"""The headers of an EDF file, checked against its length so that a truncated one is noticed."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from fewview.geometry import InputError
from fewview.geometry.text import parse_number

MAX_HEADER_BYTES = 256 * 1024  # Real headers take a few kB.

_TYPES = {
    name: code
    for code, names in {
        "u1": "unsignedbyte unsigned8 unsignedchar",
        "i1": "signedbyte signed8",
        "u2": "unsignedshort unsigned16 unsignedshortinteger",
        "i2": "signedshort signed16",
        "u4": "unsignedinteger unsigned32 unsignedlong",
        "i4": "signedinteger signed32 signedlong",
        "u8": "unsigned64",
        "i8": "signed64",
        "f4": "floatvalue float floatieee32 float32",
        "f8": "doublevalue double floatieee64 doubleieee64",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Block:
    """One header, and where its pixels are."""

    header: dict[str, str]  # with keys in lower case
    shape: tuple[int, int, int]
    dtype: np.dtype
    start: int
    size: int
    plain: bool

    def number(self, *names: str) -> float | None:
        """The first of these that is a key, a motor or a counter."""
        for name in names:
            listed = (self._listed(kind, name) for kind in ("counter", "motor"))
            text = self.header.get(name) or next(filter(None, listed), None)
            if text and (number := parse_number(text)) is not None:
                return number
        return None

    def _listed(self, kind: str, name: str) -> str | None:
        names, values = (self.header.get(f"{kind}_{p}", "").lower().split() for p in ("mne", "pos"))
        return dict(zip(names, values, strict=False)).get(name)


def read_blocks(path: Path | str, file: IO[bytes]) -> list[Block]:
    blocks, start, end = [], 0, file.seek(0, io.SEEK_END)
    while start < end and (parsed := _header(path, file, start)):
        header, start = parsed
        if "dim_1" not in header and "edf_datablocks" in header:  # a general header, no frame
            continue
        blocks.append(block := _block(path, header, start))
        start += block.size
        pixels = math.prod(block.shape) * block.dtype.itemsize
        needed = pixels if block.plain else block.size
        if block.start + needed > end or block.size < needed:
            raise InputError(
                f"{path} is truncated: its header promises {max(pixels, block.size):,} bytes of "
                f"pixels, and {min(end - block.start, block.size):,} follow. Copy it again."
            )
    if not blocks:
        raise InputError(f"{path} is empty, not an EDF image. Copy it again.")
    return blocks


def _header(path: Path | str, file: IO[bytes], start: int) -> tuple[dict[str, str], int] | None:
    file.seek(start)
    data = file.read(4096)
    if not data.strip(b" \t\r\n\0"):
        return None
    while not (ends := [i + len(e) for e in (b"}\n", b"}\r\n") if (i := data.find(e)) >= 0]):
        if len(data) > MAX_HEADER_BYTES or not (more := file.read(len(data))):
            break
        data += more
    if not ends or not data.lstrip().startswith(b"{"):
        raise InputError(f"{path} has no whole EDF header at byte {start}. Is it truncated?")
    text = data[: min(ends)].decode("latin-1").replace("\0", "").strip()[1:-1]
    items = (item.partition("=") for item in text.split(";"))
    return {k.strip().lower(): v.strip() for k, equals, v in items if equals}, start + min(ends)


def _block(path: Path | str, header: dict[str, str], start: int) -> Block:
    def count(key: str, default: int | None) -> int:
        value = header.get(key, str(default))
        if not (value.isascii() and value.isdecimal() and len(value) < 19):
            raise InputError(
                f"{path}: the header's {key} must be a whole number, not {value[:40]}."
            )
        return int(value)

    shape = count("dim_3", 1), count("dim_2", 1), count("dim_1", None)
    if (code := _TYPES.get(header.get("datatype", "unsignedshort").lower())) is None:
        raise InputError(f"{path} has the unknown DataType {header['datatype'][:40]}.")
    order = ">" if header.get("byteorder", "").lower().startswith("high") else "<"
    dtype = np.dtype(order + code)
    detached = "edf_binaryfilename" in header
    pixels = 0 if detached else shape[0] * shape[1] * shape[2] * dtype.itemsize
    size_key = "edf_binarysize" if "edf_binarysize" in header else "size"
    size = count(size_key, min(pixels, 10**18 - 1))
    plain = not detached and header.get("compression", "no").lower().startswith("no")
    return Block(header, shape, dtype, start, size, plain)
