"""Write results: whole files or none, never over earlier ones unasked."""

import contextlib
import csv
import dataclasses
import io
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from diffpop import __version__
from diffpop._errors import InputError
from diffpop._runtime.interrupt import uninterrupted

# Goes up when a field of any JSON document changes its meaning or goes away.
FORMAT_VERSION = 1


def check_folder(folder: str | Path, names: Iterable[str], overwrite: bool = False) -> None:
    """Raise `InputError` unless files with these names could be written. Creates nothing."""
    folder = Path(folder)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"Results cannot go in {folder}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Results cannot go in {folder}: no permission to write in {nearest}.")
    names = list(names)
    for name in names:
        if Path(name).name != name or name in ("", ".."):
            raise InputError(f"{name!r} is not a plain file name.")
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} cannot be written: a folder has that name.")
    taken = [name for name in names if os.path.lexists(folder / name)]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(taken)}. Choose another folder, or replace the "
            "earlier results with --overwrite (overwrite=True in Python)."
        )


def write_files(
    folder: str | Path, files: Mapping[str, str | bytes], overwrite: bool = False
) -> list[Path]:
    """Write a set of files, by name, into a folder, and return their paths.

    All are written aside and then moved into place. After a failure the folder holds what it
    held before. Text is UTF-8; CSV gets the byte-order mark by which spreadsheets know that,
    unless it is plain ASCII.
    """
    folder = Path(folder)
    check_folder(folder, files, overwrite)
    with uninterrupted, contextlib.ExitStack() as stack:
        folder.mkdir(parents=True, exist_ok=True)
        aside = stack.enter_context(tempfile.TemporaryDirectory(prefix=".diffpop-", dir=folder))
        new, old = Path(aside, "new"), Path(aside, "old")
        new.mkdir()
        old.mkdir()
        for name, content in files.items():
            with (new / name).open("wb") as file:
                file.write(_encoded(name, content))
                file.flush()
                os.fsync(file.fileno())
        check_folder(folder, files, overwrite)
        placed = []
        try:
            for name in files:
                if os.path.lexists(folder / name):
                    shutil.copy2(folder / name, old / name, follow_symlinks=False)
                (new / name).replace(folder / name)
                placed.append(name)
        except BaseException:
            for name in placed:
                if os.path.lexists(old / name):
                    (old / name).replace(folder / name)
                else:
                    (folder / name).unlink()
            raise
    return [folder / name for name in files]


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON, headed by the versions of the format and of diffpop. NaN and ±inf are null."""
    stamped = {"format_version": FORMAT_VERSION, "diffpop_version": __version__, **document}
    return json.dumps(plain(stamped), indent=2, allow_nan=False) + "\n"


def csv_text(header: Sequence[Any], rows: Iterable[Iterable[Any]]) -> str:
    """CSV in which a spreadsheet finds no formula. Missing numbers are blank.

    Text that starts as a formula does gets an apostrophe before it, so pass numbers as numbers.
    """
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    return text.getvalue()


def plain(value: Any) -> Any:
    """Arrays, data classes and paths as the lists, dictionaries and text that JSON holds."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _cell(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    if isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@＝＋－＠")) or value.startswith(("\t", "\r", "\n"))
    ):
        return f"'{value}"
    return value


def _encoded(name: str, content: str | bytes) -> bytes:
    if isinstance(content, bytes):
        return content
    marked = name.endswith(".csv") and not content.isascii()
    return content.encode("utf-8-sig" if marked else "utf-8", errors="replace")
