"""What the commands share: options, errors, warnings, tables, progress and the output folder.

A command reads:

    def command(
        table: Table, time: Time = None, out: Out = None, as_json: Json = False,
        overwrite: Overwrite = False,
    ) -> None:
        '''One line of help.'''
        from diffpop.data import read_surveys

        path = locate(table)
        surveys = read_surveys(path, time=time)
        folder = output_folder(out, path, "assessment", FILE_NAMES, overwrite)
        with progress("Forecasting") as advance:
            ...
        write_files(folder, files, overwrite)
        print_table(header, rows)
        say(f"Results are in {folder}")
        if as_json:
            print_json(document)

Under `as_json`, everything but `print_json` goes to standard error.
"""

import contextlib
import dataclasses
import functools
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table as RichTable
from rich.text import Text

from diffpop import datasets
from diffpop._errors import DiffpopWarning, InputError
from diffpop.report._output import check_folder, json_text


def _option(name: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, **more)


Table = Annotated[
    str, typer.Argument(help="A CSV, text, xlsx, xls or ods file, or a bundled data set's name.")
]
Out = Annotated[Path | None, _option("--out", "DIR", "The folder for the result files.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]
Seed = Annotated[int, _option("--seed", "N", "Seed of the random numbers.", min=0, max=2**32 - 1)]

# Options of the readers. Each has the name of the reader's argument, and None as its default,
# except that survey_at is 0.5.
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The workbook's sheet: name or number.")]
Decimal = Annotated[
    str | None, _option("--decimal", "MARK", "The decimal mark, 'point' or 'comma', if in doubt.")
]
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "The text encoding, such as cp1251, if in doubt.")
]
Time = Annotated[str | None, _option("--time", "COLUMN", "The column of years or dates.")]
Count = Annotated[str | None, _option("--count", "COLUMN", "The column of counts or estimates.")]
Population = Annotated[
    str | None, _option("--population", "NAME", "Which population, in a table of several.")
]
SurveyAt = Annotated[
    float,
    _option("--survey-at", "FRACTION", "When in the year surveys fall: 0 is January, 1 December."),
]
Columns = Annotated[
    list[str] | None,
    _option(
        "--column",
        "ROLE=COLUMN",
        "What a column holds, such as removals=Captured, or se=none to leave one out. Roles: se, "
        "cv, lower, upper, interval, mortalities, poached, removals, introductions, population, "
        "ignore. Repeatable.",
    ),
]
Dates = Annotated[
    str | None, _option("--dates", "ORDER", "'day-first' or 'month-first', if in doubt.")
]
Cells = Annotated[str | None, _option("--cells", "RANGE", "The matrix's numbers, such as B3:F7.")]
Rows = Annotated[
    str | None,
    _option("--rows", "to|from", "Whether a row is the stage entered (usual) or the stage left."),
]
Reproduction = Annotated[
    Path | None,
    _option("--reproduction", "FILE", "The reproduction matrix, if the first holds survival only."),
]


@dataclasses.dataclass
class _Running:
    """What the command in progress has to put back or tidy."""

    stdout: TextIO | None = None
    new_folders: list[Path] = dataclasses.field(default_factory=list)


_running = _Running()


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Run a command in float64, with plain warnings, and exit 2 on bad input or 130 on Ctrl-C."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with _streams(options.get("as_json", False)), _plain_warnings(), _jax():
                command(**options)
        except KeyboardInterrupt:
            _tell("Interrupted.")
            raise typer.Exit(130) from None
        except BrokenPipeError:
            raise  # Typer ends quietly when the reader of a pipe has gone.
        except (InputError, OSError) as error:
            if isinstance(error, OSError) and error.filename:
                _tell(f"Error: {error.filename}: {error.strerror}.")
            else:
                _tell(f"Error: {error}")
            raise typer.Exit(2) from None
        finally:
            while _running.new_folders:
                with contextlib.suppress(OSError):
                    _running.new_folders.pop().rmdir()  # Only an empty folder goes.

    return run


def locate(table: str | Path) -> Path:
    """The file that an argument names: a path or, if no such file exists, a bundled data set."""
    path = Path(os.path.expanduser(table))  # noqa: PTH111 (Path.expanduser raises on "~$a.xlsx")
    if not path.is_file() and str(table) in datasets.names():
        return datasets.path(str(table))
    if not path.exists() and not path.suffix:
        raise InputError(
            f"There is no file or bundled data set called {str(table)!r}. "
            f"The data sets are {', '.join(datasets.names())}."
        )
    return path


def column_roles(pairs: Sequence[str] | None) -> dict[str, list[str]]:
    """The `--column ROLE=COLUMN` options, as the `columns` argument of `read_surveys`."""
    roles: dict[str, list[str]] = {}
    for pair in pairs or ():
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not (role and equals and name):
            raise InputError(f"--column takes ROLE=COLUMN, such as removals=Sold, not {pair!r}.")
        roles.setdefault(role.lower(), []).extend([] if name.lower() == "none" else [name])
    return roles


def output_folder(
    out: Path | None, source: str | Path, kind: str, names: Iterable[str], overwrite: bool = False
) -> Path:
    """Where the files called `names` will go. Call it before the long computation.

    Without `out` it is a new folder in the working one, such as `park-assessment` for the source
    `park.csv`, or else `park-assessment-2`. That folder is removed if nothing is written to it.
    """
    if out is not None:
        check_folder(out, names, overwrite)
        return out
    stem = f"{Path(source).stem}-{kind}"
    numbers = itertools.count(2)
    folder = Path(stem)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = Path(f"{stem}-{next(numbers)}")
        except OSError as error:
            raise InputError(
                f"The folder {folder} cannot be made here ({error.strerror}). "
                "Choose a place for the results with --out."
            ) from None
        else:
            _running.new_folders.append(folder)
            return folder


def say(text: str = "", style: str = "") -> None:
    """Print a paragraph as it is written, in a Rich style such as `"bold"`."""
    console = Console()
    console.print(Text(_printable(text), style), soft_wrap=not console.is_terminal)


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    title: str | None = None,
    text: Sequence[int] = (0,),
    highlight: Sequence[int] = (),
) -> None:
    """Print a table of text and numbers, as the `table` macro of the HTML pages sets one."""
    from diffpop.report._page import number

    table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, name in enumerate(header):
        justify = "left" if column in text else "right"
        table.add_column(Text(_printable(name)), justify=justify, overflow="fold")
    for index, row in enumerate(rows):
        cells = (Text(_printable(number(cell))) for cell in row)
        table.add_row(*cells, style="bold" if index in highlight else None)
    if title:
        say(title, "bold")
    Console(width=None if Console().is_terminal else 200).print(table)


def print_json(document: Mapping[str, Any]) -> None:
    """Print the one JSON document of `--json`."""
    print(json_text(document), end="", file=_running.stdout or sys.stdout, flush=True)


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[..., None]]:
    """Show work going on, if standard error is a terminal.

    Yields `advance(done=None, total=None, description=None)`, which any thread may call.
    """
    with Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task(_printable(description), total=None)

        def advance(
            done: float | None = None, total: float | None = None, description: str | None = None
        ) -> None:
            shown = description and _printable(description)
            bar.update(task, completed=done, total=total, description=shown)

        yield advance


def _printable(text: str) -> str:
    """Text without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def _tell(message: str) -> None:
    print(_printable(message), file=sys.stderr)


@contextlib.contextmanager
def _streams(as_json: bool) -> Iterator[None]:
    # A console that cannot show a letter of a user's text shows a question mark.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    _running.stdout = sys.stdout
    try:
        with contextlib.redirect_stdout(sys.stderr) if as_json else contextlib.nullcontext():
            yield
    finally:
        _running.stdout = None


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, without the file and line that raised it."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _tell(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DiffpopWarning)
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _jax() -> Iterator[None]:
    """Work in float64, and keep programs between runs unless JAX is told where to keep its own."""
    import jax

    from diffpop import _traces

    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else _cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    with jax.enable_x64(True), _traces.kept_in(folder):
        yield


def _cache_folder() -> Path | None:
    """diffpop's folder in the user's cache, or None if it cannot be written."""
    try:
        given = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        folder = (Path(given) if given else Path.home() / usual) / "diffpop"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
