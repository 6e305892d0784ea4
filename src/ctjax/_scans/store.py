"""The folder of a scan: a manifest, the points, and results in parts that are never rewritten.

No file changes once it is written and every part has a name of its own, so the folder needs no
lock, which cluster file systems often lack.

`manifest.json` records the model, the settings, the columns, and hashes of the points and of the
user's functions. A scan resumes only if all of them match. `points.parquet` holds the points. Each
file in `parts/` holds some rows of results, with the numbers of their points. An adaptive scan
keeps each round of added points, a generation, as a scan of its own under `generations/`.
"""

import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._reporting.errors import CtjaxError, InputError
from .atomic import write_atomically
from .edges import Refinement, join_generations
from .function_identity import compare_functions
from .identity import Identity, software
from .points import Columns, FilePath
from .table import assemble, points_table

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

FORMAT = "ctjax-scan"
# Version 2 adds the generations of an adaptive scan. Any other scan is written as version 1.
FORMAT_VERSION = 2
_LAST_ATTEMPT = 999_999
_ENDING = "generations.txt"
_REMEDY, _OR_PARTIAL = "Repeat the call that started it to finish it", ", or pass `partial=True`"
_MUST_MATCH = ("model", "settings", "points", "columns")  # for a scan to resume


def describe_points(points: Columns) -> dict[str, Any]:
    """The manifest's entry for `points`."""
    digest = hashlib.sha256()
    for name, column in points.items():
        digest.update(json.dumps(name).encode())
        if column.dtype == object:
            digest.update(json.dumps(column.tolist()).encode())
        else:
            digest.update(np.where(np.isnan(column), np.nan, column).astype("<f8").tobytes())
    count = len(next(iter(points.values())))
    return {"count": count, "names": list(points), "sha256": digest.hexdigest()}


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / "manifest.json"
    try:
        manifest = json.loads(path.read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no scan: there is no manifest.json.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not the manifest of a ctjax scan. Choose another folder.")
    if manifest.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {manifest.get('format_version')}, and this ctjax reads "
            f"up to version {FORMAT_VERSION}. Upgrade ctjax."
        )
    for key in ("id", "ctjax_version", *_MUST_MATCH):
        if key not in manifest:
            raise InputError(f"{path} is damaged: it has no {key!r}.")
    return manifest


def stored_points(folder: Path) -> Columns | None:
    """The points that the scan in a folder began with; None if there are none."""
    if not (folder / "manifest.json").is_file():
        return None
    table = Store(folder)._read(folder / "points.parquet")
    if table is None:
        return None
    return {name: table[name].to_numpy() for name in table.column_names}


def stored_settings(folder: FilePath | None) -> dict[str, Any]:
    """The settings that the scan in a folder began with; none if there is no such scan."""
    path = None if folder is None else Path(folder).expanduser()
    return _read_manifest(path)["settings"] if path and (path / "manifest.json").is_file() else {}


def _difference(stored: object, wanted: object, where: str) -> str | None:
    """The first entry in which two manifests differ. Functions are left to `Identity`."""
    if where == "model.fingerprint":
        return None
    if isinstance(stored, dict) and isinstance(wanted, dict):
        keys = () if where == "settings.criterion" else stored | wanted
        found = (_difference(stored.get(k), wanted.get(k), f"{where}.{k}") for k in keys)
        return next(filter(None, found), None)
    if json.dumps(stored) == json.dumps(wanted):
        return None
    return f"{where} is {stored!r} there and {wanted!r} here"


class Store:
    """A folder that holds one scan."""

    def __init__(self, folder: FilePath) -> None:
        self.folder = Path(folder).expanduser()
        self.manifest = _read_manifest(self.folder)

    @classmethod
    def open(
        cls,
        folder: FilePath,
        points: Columns,
        description: Mapping[str, Any],
        identity: Identity | None,
    ) -> "Store":
        """Start a scan in `folder` or take it up again. Refuse a folder with anything else."""
        from .. import __version__

        folder = Path(folder).expanduser()
        wanted = json.loads(json.dumps({**description, "points": describe_points(points)}))
        wanted["software"] = software()
        if identity is not None:
            wanted["model"]["fingerprint"] = identity.fingerprint
        if folder.exists() and not folder.is_dir():
            raise InputError(f"The output must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        present = sorted(name for name in os.listdir(folder) if not name.startswith("."))
        if not (folder / "manifest.json").exists():
            if present:
                raise InputError(
                    f"{folder} holds other files ({present[0]}) and no scan. "
                    "Choose a new or empty folder."
                )
            version = 2 if "refine" in wanted["settings"] else 1
            head = {"format": FORMAT, "format_version": version, "id": uuid.uuid4().hex}
            probes = {} if identity is None else identity.probes | identity.code
            manifest = head | {"ctjax_version": __version__} | wanted | probes
            text = json.dumps(manifest, indent=2) + "\n"
            write_atomically(folder / "manifest.json", text.encode(), replace=False)
        store = cls(folder)
        store._check_is_same(wanted, identity)
        if "functions" in wanted:
            store._check_functions(wanted["functions"])
        started = store.manifest["ctjax_version"]
        if started != __version__ or store.manifest.get("software") != software():
            warnings.warn(
                f"{folder} was started with ctjax {started}, and ctjax or JAX has changed since. "
                "Its rows are kept; any that remain are solved with the present versions.",
                stacklevel=4,
            )
        if store._read(folder / "points.parquet") is None:
            store._write(folder / "points.parquet", points_table(points))
        return store

    def _check_is_same(self, wanted: Mapping[str, Any], identity: Identity | None) -> None:
        """Raise unless the stored scan has the same model, settings, points and columns."""
        stored = self.manifest
        differences = {key: _difference(stored[key], wanted[key], key) for key in _MUST_MATCH}
        if identity is not None and not any(differences.values()):
            is_alike = stored.get("software") == software()
            fingerprint = stored["model"].get("fingerprint")
            is_edited = is_alike and any(stored.get(k, x) != x for k, x in identity.code.items())
            if is_edited or not identity.matches(fingerprint, stored, is_alike):
                differences["model"] = (
                    "the potential, its settings or the criterion's function has changed, as "
                    "model.fingerprint, the code or the probes show"
                )
        for key, difference in differences.items():
            if difference:
                raise InputError(
                    f"{self.folder} holds a scan that differs in its {key}: {difference}. "
                    "Choose another folder, or repeat the original call to resume."
                )

    def _check_functions(self, wanted: Mapping[str, Any]) -> None:
        """Raise if `keep` or a column has been edited, and warn if that cannot be told."""
        is_alike = self.manifest.get("software") == software()
        edited, is_sure = compare_functions(self.manifest.get("functions", {}), wanted, is_alike)
        if edited:
            raise InputError(
                f"{self.folder} holds a scan that differs in {' and '.join(edited)}: the code has "
                "changed, or a variable or a function that it uses. Choose another folder, or "
                "repeat the original call to resume."
            )
        if not is_sure:
            warnings.warn(
                f"{self.folder} was started with another version of Python, ctjax or JAX, so an "
                f"edit of {' or '.join(wanted['own'])} cannot be ruled out. If you have made one, "
                "choose another folder.",
                stacklevel=5,
            )

    def _write(self, path: Path, table: "pa.Table") -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        buffer = pa.BufferOutputStream()
        table = table.replace_schema_metadata({"ctjax_scan_id": self.manifest["id"]})
        pq.write_table(table, buffer, write_page_checksum=True, write_statistics=False)
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, buffer.getvalue().to_pybytes())

    def _read(self, path: Path) -> "pa.Table | None":
        """The table in `path`, or None if it is absent or damaged."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        if not path.exists():
            return None
        data = pa.BufferReader(path.read_bytes())
        try:
            table = pq.ParquetFile(data, page_checksum_verification=True).read(use_threads=False)
        except (pa.ArrowException, OSError, ValueError):
            warnings.warn(f"{path} is damaged and is left out. You can delete it.", stacklevel=2)
            return None
        if (table.schema.metadata or {}).get(b"ctjax_scan_id") != self.manifest["id"].encode():
            raise InputError(f"{path} belongs to another scan. Move it out of the folder.")
        return table.replace_schema_metadata(None)

    def attempts(self) -> int:
        """How often failed rows have been solved again."""
        names = (path.name for path in (self.folder / "parts").glob("+??????-*.parquet"))
        return max((_LAST_ATTEMPT - int(name[1:7]) for name in names), default=0)

    def add(self, part: "pa.Table", attempt: int = 0) -> None:
        """Write a table of results as a new part.

        The file of a later `attempt` sorts first by name, so its rows replace the earlier ones on
        reading.
        """
        name = f"{part['row'][0].as_py():08d}-{uuid.uuid4().hex[:12]}.parquet"
        name = f"+{_LAST_ATTEMPT - attempt:06d}-{name}" if attempt else name
        self._write(self.folder / "parts" / name, part)

    def parts(self) -> list["pa.Table"]:
        """Every table of results that has been kept."""
        tables = map(self._read, sorted((self.folder / "parts").glob("[!.]*.parquet")))
        return [table for table in tables if table is not None]


def generation_folder(folder: FilePath, generation: int) -> Path:
    """Where an adaptive scan keeps the points that it added in one go. It is a scan's folder."""
    return Path(folder).expanduser() / "generations" / f"{generation:03d}"


def end_refinement(folder: FilePath, generations: int) -> None:
    """Record that an adaptive scan is complete."""
    write_atomically(Path(folder).expanduser() / _ENDING, f"{generations}\n".encode())


def _load(store: Store, partial: bool) -> "pd.DataFrame":
    """The table of one folder, without any later generations. Unless `partial`, it must be
    whole.
    """
    parts, points = store.parts(), store._read(store.folder / "points.parquet")
    if points is None or not parts:
        raise CtjaxError(f"The scan in {store.folder} has no results to read yet. {_REMEDY}.")
    table = assemble(points, parts)
    if len(table) < len(points) and not partial:
        raise CtjaxError(
            f"The scan in {store.folder} has {len(table):,} of its {len(points):,} points. "
            f"{_REMEDY}{_OR_PARTIAL}."
        )
    return table


def load_scan(folder: FilePath, *, partial: bool = False) -> "pd.DataFrame":
    """The table of the scan stored in `folder`, the same as `scan` returned. It needs no model.

    An unfinished scan raises `CtjaxError`, unless `partial=True`, which gives the rows so far,
    indexed by their place among the points. It is safe to call while the scan runs.

    Example:
        >>> table = ctjax.scan(ctjax.models.high_t, {"E": [0.03, 0.04]}, out="stored")
        >>> ctjax.load_scan("stored").equals(table)
        True
    """
    store = Store(folder)
    table = _load(store, partial)
    if "refine" not in store.manifest["settings"]:
        return table
    tables, ending = [table], store.folder / _ENDING
    while (generation_folder(folder, len(tables)) / "parts").is_dir():
        tables.append(_load(Store(generation_folder(folder, len(tables))), partial))
    if not partial and not (ending.exists() and ending.read_text().strip() == str(len(tables))):
        raise CtjaxError(f"The scan in {folder} is still being refined. {_REMEDY}{_OR_PARTIAL}.")
    refine = Refinement(**store.manifest["settings"]["refine"])
    return join_generations(tables, store.manifest["points"]["names"], refine)
