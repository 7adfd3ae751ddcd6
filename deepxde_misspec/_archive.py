"""The package's one file format: a zip of NumPy arrays with a JSON header, and no pickle."""

import json
import os
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "deepxde-misspec"
VERSION = 4

PathLike = str | os.PathLike[str]
Arrays = dict[str, Any]


def write(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Write atomically: after any failure, `path` holds its old contents or the new ones."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps(
        {"format": FORMAT, "version": VERSION, "kind": kind, **header, "arrays": sorted(arrays)}
    )
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """Windows cannot replace a file that is open, as a virus scanner has it for a moment."""
    for pause in (0.1, 0.4, 1.5):
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(pause)
    try:
        partial.replace(path)
    except PermissionError as error:
        raise PermissionError(
            f"{path} cannot be replaced, and keeps its old contents. Close any program that has it "
            "open, or choose another path."
        ) from error


def kind_of(path: PathLike) -> str | None:
    """What a file holds. None if that cannot be told, for which `read` gives the cause."""
    with suppress(Exception), np.load(path, allow_pickle=False) as archive:
        return json.loads(str(archive["header"]))["kind"]
    return None


def read(path: PathLike, kind: str) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a file of this kind."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("header")))
            version, found = int(header["version"]), header["kind"]
            # A zip has a checksum for each array, but none for its list of them.
            ours = header["format"] == FORMAT and (
                version > VERSION or header["arrays"] == sorted(arrays)
            )
        except MemoryError:
            raise
        except Exception:  # zipfile and NumPy's header parser raise a dozen kinds on damage
            ours = False
    if not ours:
        raise ValueError(
            f"{path} is truncated, damaged or not a {FORMAT} file; expected a saved {kind}. "
            "Copy it again as a binary file, or save it anew."
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade {FORMAT}."
        )
    if found != kind:
        raise ValueError(
            f"{path} holds a {found}; expected a {kind}. A posterior opens with `load`, a model "
            "with `model.restore`, and a checkpoint with `checkpoint=`."
        )
    return header, arrays


def nested(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays, with their names put under a prefix."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names stand under a prefix, without it."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}
