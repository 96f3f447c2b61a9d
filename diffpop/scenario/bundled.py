"""The scenarios that come with diffpop, as starting points to copy."""

import os
import tomllib
from pathlib import Path

from diffpop import datasets
from diffpop._errors import InputError, check_choice
from diffpop.report.output import write_files

_FOLDER = Path(datasets.__file__).parent


def bundled_names() -> dict[str, str]:
    """The title of each bundled scenario, by its name."""
    files = sorted(_FOLDER.glob("*.toml"))
    return {file.stem: tomllib.loads(file.read_text(encoding="utf-8"))["title"] for file in files}


def copy_bundled(name: str, folder: str | Path, overwrite: bool = False) -> list[Path]:
    """Copy a bundled scenario, with its comments and its life table, and return the paths."""
    check_choice("The scenario", name, bundled_names())
    text = (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
    files = {f"{name}.toml": text.encode()}
    for table in _FOLDER.glob("*.csv"):
        there, content = Path(folder, table.name), table.read_bytes()
        # Several scenarios share a table, so an unchanged copy of it is no obstacle.
        if f'"{table.name}"' in text and not (there.is_file() and there.read_bytes() == content):
            files[table.name] = content
    return write_files(folder, files, overwrite)


def located(given: str | Path) -> Path:
    """The file that a user means: a path or, if no such file exists, a bundled scenario."""
    path = Path(given)
    if os.path.isfile(path) or path.suffix or len(path.parts) > 1:  # noqa: PTH113 (never raises)
        return path
    try:
        check_choice("A bundled scenario", str(given), bundled_names())
    except InputError as error:
        raise InputError(f"There is no file {str(given)[:200]!r}. {error}") from None
    return _FOLDER / f"{given}.toml"
