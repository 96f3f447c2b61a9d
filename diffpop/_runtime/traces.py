"""Traced programs kept between runs. JAX's own cache saves their compilation, but not tracing."""

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax import export

_folders: list[Path | None] = [None]


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Keep programs in `folder`, in all threads, until the block ends."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()


def keeping() -> bool:
    return _folders[-1] is not None


def traced(function: Callable, name: str, shapes: list[Any]) -> Callable:
    """`function` of arrays with these shapes, from the folder if an earlier run left it there.

    `name` must tell it from every other function. It may use no code but diffpop's and JAX's, since
    only a change in those retires what was kept.
    """
    folder = _folders[-1]
    assert folder is not None
    setting = name, shapes, _code(), jax.__version__, jax.default_backend()
    file = folder / f"trace-{hashlib.sha256(repr(setting).encode()).hexdigest()}"
    if (program := _read(file)) is None:
        program = bytes(export.export(jax.jit(function))(*shapes).serialize())
        _write(file, program)
    return export.deserialize(bytearray(program)).call


@functools.cache
def _code() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


def _read(file: Path) -> bytes | None:
    """The program, unless it is missing or damaged."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == hashlib.sha256(content[32:]).digest() else None


def _write(file: Path, program: bytes) -> None:
    # A full disk costs the next run some time, and this one nothing.
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=file.parent) as aside:
        new = Path(aside, file.name)
        new.write_bytes(hashlib.sha256(program).digest() + program)
        new.replace(file)
