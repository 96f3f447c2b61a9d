"""Progress on standard error. Work inside other work adds its bar to the one display."""

import contextlib
import contextvars
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

_lock = threading.Lock()
_displays: list[Any] = []
_watcher: contextvars.ContextVar[Any] = contextvars.ContextVar("watcher", default=None)


@contextlib.contextmanager
def watched(watch: Callable[[str | None, float | None], None]) -> Iterator[None]:
    """Until the block ends, each `checkpoint` calls `watch`, which may raise to stop the work."""
    token = _watcher.set(watch)
    try:
        yield
    finally:
        _watcher.reset(token)


def checkpoint(stage: str | None = None, share: float | None = None) -> None:
    """A place where long work can stop. It may name a new stage, or the share of it done."""
    if watch := _watcher.get():
        watch(stage, share)


@contextlib.contextmanager
def progress(
    title: str, total: int | None = None, *, shown: bool | None = None, after: float = 0.0
) -> Iterator[Callable[..., None]]:
    """Show work going on. Yields `advance(done=None, title=None)`.

    Args:
        shown: By default a bar shows on a terminal, or in a notebook that has widgets.
        after: Show nothing until this many seconds have passed since the first `advance`.
    """
    began, update = None, None

    def advance(done: int | None = None, title: str | None = None) -> None:
        nonlocal began, update
        checkpoint(title, done / total if done and total else None)
        began = began or time.monotonic()
        if update is None and time.monotonic() - began >= after:
            update = stack.enter_context(bar)
        if update is not None:
            update(completed=done, description=title)

    bar = _bar(title, total, shown)
    with contextlib.ExitStack() as stack:
        if not after:
            advance()
        yield advance


@contextlib.contextmanager
def _bar(title: str, total: int | None, shown: bool | None) -> Iterator[Callable[..., None]]:
    from rich import progress as parts
    from rich.console import Console

    console = Console(stderr=True)
    watched = find_spec("ipywidgets") if console.is_jupyter else sys.stderr and sys.stderr.isatty()
    if not (watched or _displays if shown is None else shown):
        yield lambda **_: None
        return
    with _lock:
        if not _displays:
            text = parts.TextColumn("{task.description}", markup=False)
            columns = parts.SpinnerColumn(), text, parts.BarColumn(), parts.TaskProgressColumn()
            # A log cannot be redrawn, so there the bar is written once, at the end.
            options = {"console": console, "transient": bool(watched), "redirect_stdout": False}
            _displays.append(parts.Progress(*columns, parts.TimeElapsedColumn(), **options))
            _displays[0].start()
        task = _displays[0].add_task(title, total=total)
    try:
        yield functools.partial(_displays[0].update, task)
    finally:
        with _lock:
            if len(_displays[0].tasks) > 1:
                _displays[0].remove_task(task)
            else:
                _displays.pop().stop()
