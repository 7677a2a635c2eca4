"""Users' files as clean text, whatever their encoding, line ends or compression."""

from __future__ import annotations

import bz2
import gzip
import json
import lzma
import re
import unicodedata
import zlib
from pathlib import Path
from typing import Any

from bs4 import UnicodeDammit

from ..errors import InputError

MAX_FILE_BYTES = 32 * 2**20
COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_LEGACY = ("cp1252", "latin-1")  # symbols and numbers are ASCII in every code page, and latin-1 takes any byte
_TYPOGRAPHY = {**dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")), **dict.fromkeys(map(ord, "−–‐‑"), "-")}


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with COMPRESSED.get(path.suffix.lower(), open)(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path and the file."
        ) from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB. Save one structure alone.")
    return data


def decode(data: bytes) -> str:
    """Text with Unix line ends, plain spaces and plain minus signs."""
    text = str(UnicodeDammit(data, [json.detect_encoding(data), *_LEGACY]).unicode_markup) if data else ""
    text = re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
    text = re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text  # the colours of a terminal
    if text.isascii() and "\x1a" not in text:
        return text
    # Only what is plainly another form of a letter, digit or space: NFKC alone would read 1² as 12.
    wide = {
        ord(c): unicodedata.normalize("NFKC", c)
        for c in set(text)
        if unicodedata.east_asian_width(c) == "F" or unicodedata.category(c) == "Zs"
    }
    return text.translate(_TYPOGRAPHY | wide)


def read_text(path: Path) -> str:
    return decode(read_bytes(path))
