"""What every reader is given, and what it returns."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..molecule import Molecule
from ..smiles import Drawing


@dataclass(frozen=True)
class Source:
    path: Path
    name: Path
    """Without the suffix of a compression."""
    data: bytes
    text: str

    @contextmanager
    def clean_copy(self, name: str) -> Iterator[Path]:
        """For a library that wants a path: uncompressed, and as UTF-8 with Unix line ends if it is text."""
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            copy, text = Path(folder) / name, self.text
            copy.write_bytes(self.data if "\0" in text else text.encode() + b"\n" * (not text.endswith("\n")))
            yield copy


@dataclass(frozen=True)
class Contents:
    """The structures of a file. Each is read only when it is asked for, so a bad one spoils no other."""

    structures: Sequence[Callable[[], Molecule | Drawing]]
    kind: Literal["frame", "record"] = "frame"
    """Frames are steps of one molecule, of which the last counts. Records are molecules of their own."""
    lines: Sequence[int] = ()
    """Where each starts, if that is known."""
