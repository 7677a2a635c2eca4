"""The GW100 structures and reference values (van Setten et al.), or a user's folder of structures.

GW100's repository has no licence, so its files are downloaded, checked, and not shipped.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import urllib.parse
import urllib.request
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from http.client import HTTPException
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..engine.errors import InputError, suggestion
from ..engine.runtime.text_files import MAX_FILE_BYTES, read_bytes, read_text
from .lists import structure_files
from .molecule import Molecule
from .reading import read_records
from .references import read_references
from .smiles import Drawing

COMMIT = "7cd13cae86e672161cdc4fe789fb95e75709419e"
URL = f"https://raw.githubusercontent.com/setten/GW100/{COMMIT}"
NAMES, FORMULAS = "data/names.json", "data/formulas.json"
# Name, whether it holds for molecules with an ECP, and per level its file and sign.
REFERENCES = (
    (
        "FHI-aims CD-WAC",
        False,
        {"homo": ("CD-WAC_HOMO_FHI-aims_def2QZVP", -1), "lumo": ("CD-WAC_LUMO_FHI-aims_def2QZVP", 1)},
    ),
    ("FHI-aims Padé", False, {"homo": ("HOMO_Fvx_def2-QZVP_pade", 1)}),
    (
        "MOLGW with ECPs",
        True,
        {level: (f"{level.upper()}_Mv2.B_def2-QZVP_auto_firstpeak", 1) for level in ("homo", "lumo")},
    ),
)
REFERENCE_SETTINGS = {"xc": "pbe", "basis": "def2-QZVP", "evgw0": False, "evgw": False, "relativity": "none"}


@dataclass(frozen=True)
class Entry:
    name: str
    common_name: str
    molecule: Molecule
    source: dict[str, str]


@dataclass
class Collection:
    entries: list[Entry] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    references: list[dict[str, Any]] = field(default_factory=list)
    """Each has a name, a uri, `ecp`, and per level a list of [molecule, eV]."""


def checksums() -> dict[str, str]:
    lines = files(__package__).joinpath("gw100.sha256").read_text().splitlines()
    return {path: digest for digest, path in map(str.split, lines)}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def download(url: str, folder: Path, expected: dict[str, str]) -> Path:
    """Fetch the files that `folder` lacks."""

    def fetch(path: str) -> None:
        target = folder / path
        if target.is_file() and _digest(target.read_bytes()) == expected[path]:
            return
        try:
            with urllib.request.urlopen(f"{url}/{urllib.parse.quote(path)}", timeout=20) as response:
                data = response.read(MAX_FILE_BYTES)
        except (OSError, HTTPException, ValueError) as error:
            raise InputError(
                f"Cannot download GW100 from {url} ({getattr(error, 'reason', error)}). Get github.com/setten/GW100 "
                f"at commit {COMMIT[:7]} on another machine, and give that folder with --from DIR."
            ) from None
        if _digest(data) != expected[path]:
            raise InputError(
                f"The download of {path} has the wrong checksum. Try again, or give a copy of GW100 with --from DIR."
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name}.{os.getpid()}")
        partial.write_bytes(data)
        partial.replace(target)

    first, *rest = expected
    fetch(first)  # alone, so that a missing network costs one timeout
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(fetch, rest))
    return folder


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path))) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Restore it from GW100's repository.") from None


def _source(path: Path, folder: Path, known: dict[str, str]) -> dict[str, str]:
    relative, data = path.relative_to(folder).as_posix(), read_bytes(path)
    origin = (
        {"db_name": "GW100", "version": COMMIT, "uri": f"{URL}/{relative}"}
        if known.get(relative) == _digest(data)
        else {"uri": path.resolve().as_uri()}
    )
    return origin | {"source_md5": hashlib.md5(data, usedforsecurity=False).hexdigest()}


def _words(paths: dict[str, Path], aliases: Sequence[dict[str, Any]]) -> dict[str, str]:
    """The molecule that each formula, common name, file name or name means, in lower case."""
    words = {
        re.sub("<.*?>", "", str(table[name])).lower(): name for table in aliases for name in paths if name in table
    }
    return words | {word.lower(): name for name, path in paths.items() for word in (path.name, name)}


def _select(paths: dict[str, Path], only: Sequence[str], words: dict[str, str]) -> dict[str, Path]:
    for word in only:
        if word.strip().lower() not in words:
            raise InputError(
                f"The set has no molecule {word!r}.{suggestion(word, words)} Give CAS numbers, names or formulas."
            )
    return {name: paths[name] for name in (words[word.strip().lower()] for word in only)} if only else paths


def load(folder: Path | None, only: Sequence[str] = (), reference: Path | None = None) -> Collection:
    known = checksums()
    if folder is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "aiida-lowgw" / COMMIT
        folder = download(os.environ.get("LOWGW_GW100_URL", URL), cache, known)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give --from a copy of GW100, or a folder of structure files.")
    inner = folder / "structures" if (folder / "structures").is_dir() else folder
    found = structure_files(inner)
    stems = [path.stem for path in found]
    paths = {
        p.stem if stems.count(p.stem) == 1 else p.name: p for p in found if not re.fullmatch(r"\d+-\d\d-\dv2", p.stem)
    }
    if not paths:
        raise InputError(f"{inner} has no structure files. Give --from a copy of GW100, or a folder of xyz files.")
    collection, names = Collection(), _json(folder / NAMES)
    words = _words(paths, (_json(folder / FORMULAS), names))
    for name, path in _select(paths, only, words).items():
        try:
            records, source = read_records(path), _source(path, folder, known)
        except InputError as error:
            records = [error]
        for position, record in enumerate(records, 1):
            label = name if len(records) == 1 else f"{name}-{position}"
            try:
                record = record.molecule() if isinstance(record, Drawing) else record
            except InputError as error:
                record = error
            if isinstance(record, InputError):
                collection.unreadable[label] = str(record)
                continue
            title = record.title if len(records) > 1 and record.title else label
            collection.entries.append(Entry(label, str(names.get(label, title)), record, source))
            words = {title.lower(): label} | words | {label.lower(): label}
    for name, ecp, sources in REFERENCES:
        own = {level: (folder / "data" / f"G0W0@PBE_{stem}.json", sign) for level, (stem, sign) in sources.items()}
        if all(path.exists() for path, _ in own.values()):
            values = {
                level: [
                    [key, sign * value]
                    for key, value in _json(path).get("data", {}).items()
                    if isinstance(value, int | float)
                ]
                for level, (path, sign) in own.items()
            }
            collection.references.append(
                {
                    "name": name,
                    "ecp": ecp,
                    "settings": REFERENCE_SETTINGS,
                    "uri": " ".join(_source(path, folder, known)["uri"] for path, _ in own.values()),
                    **values,
                }
            )
    collection.references += read_references(reference, words) if reference else []
    return collection
