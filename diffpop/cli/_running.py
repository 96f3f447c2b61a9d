"""Run a command: its settings, its errors and warnings, and the delivery of its results."""

import contextlib
import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer

from diffpop._errors import DiffpopWarning, InputError
from diffpop._runtime import interrupt
from diffpop._runtime.progress import progress
from diffpop.cli._terminal import say, show, tell
from diffpop.report.output import check_folder, json_text


def guarded(command: Callable[..., Any]) -> Callable[..., None]:
    """Run a command in float64, with plain warnings, and exit 2 on bad input or 130 on Ctrl-C.

    Under `--json`, standard output holds the document of the report that it returns, and no more.
    """

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            from diffpop._runtime.cache import kept_on_disk
            from diffpop._runtime.settings import float64

            # A console that cannot show a letter of a user's text shows a question mark.
            if reconfigure := getattr(sys.stdout, "reconfigure", None):
                reconfigure(errors="replace")
            chatter = contextlib.redirect_stdout(
                sys.stderr if options.get("as_json") else sys.stdout
            )
            with chatter, _plain_warnings(), float64(), kept_on_disk():
                report = command(**options)
            if options.get("as_json"):
                print(json_text(report.document()), end="", flush=True)
        except KeyboardInterrupt:
            tell(interrupt.MESSAGE)
            raise typer.Exit(interrupt.STATUS) from None
        except BrokenPipeError:
            raise  # Typer ends quietly when the reader of a pipe has gone.
        except (InputError, OSError) as error:
            if isinstance(error, OSError) and error.filename:
                tell(f"Error: {error.filename}: {error.strerror}.")
            else:
                tell(f"Error: {error}")
            raise typer.Exit(2) from None

    return run


def deliver(
    kind: Any,
    work: Callable[..., Any],
    name: str,
    out: Path | None,
    overwrite: bool,
    seed: Any = None,
) -> Any:
    """Make a report of the class `kind` with `work(progress)`, then save it and print it.

    A folder that cannot take its files is refused before the work. Without `out` they go in a new
    one called `name`, or else `name-2`, which is removed if nothing is written to it.
    """
    with contextlib.ExitStack() as stack:
        if out is None:
            with interrupt.uninterrupted:
                out = _new_folder(name)
                stack.enter_context(interrupt.tidied(out.rmdir))  # Only an empty folder goes.
        check_folder(out, kind.FILE_NAMES, overwrite)
        with progress("Working") as advance:
            report = work(lambda stage: advance(title=stage))
            advance(title="Writing the report")
            report.save(out, overwrite)
    show(report._printed())
    page = out / kind.FILE_NAMES[0]
    say(f"Results are in {out}" if seed is None else f"The report is {page} (seed {seed}).")
    return report


def _new_folder(name: str) -> Path:
    numbers, folder = itertools.count(2), Path(name)
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            folder = Path(f"{name}-{next(numbers)}")
        except OSError as error:
            raise InputError(
                f"The folder {folder} cannot be made here ({error.strerror}). "
                "Choose a place for the results with --out."
            ) from None


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, without the file and line that raised it."""
    once = functools.cache(tell)
    with warnings.catch_warnings(action="always", category=DiffpopWarning):
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")
        warnings.showwarning = lambda message, *_, **__: once(f"Warning: {message}")
        yield
