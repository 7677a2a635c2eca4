"""Writing the files that users ask for: whole or not at all, and with one plain message if that fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..engine.errors import InputError
from ..engine.runtime.disk import TEMPORARY, full_disk_behind


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` only when complete."""
    partial = path.with_name(f".{path.name}.part")
    TEMPORARY.add(partial.absolute())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        unwritable = InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.")
        raise full_disk_behind(error, path) or unwritable from None
    finally:
        if partial.is_file():
            partial.unlink()


def save_text(path: Path, text: str) -> None:
    """As UTF-8 whatever the locale, and with the line ends that the text has."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def plot_format(path: Path) -> str:
    form = path.suffix.lower()[1:]
    if form not in ("png", "svg", "pdf"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .svg or .pdf.")
    return form
