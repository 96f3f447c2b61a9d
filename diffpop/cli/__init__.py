"""The `diffpop` command.

Each public module here is one command: its `command` function, run under `_running.guarded`.
Those modules import their job inside the function, so that `--help` answers at once.
"""

import atexit
import gc
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

from diffpop import __version__
from diffpop._runtime.interrupt import exit_on_ctrl_c

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status. Without `args` it owns the process."""
    if args is None:
        exit_on_ctrl_c()
    # Tracing makes many short-lived objects, and looking for cycles among them is slow.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)  # So is the last search, for memory that is about to go anyway.
    application()(args, prog_name="diffpop")


def application() -> Any:
    """The command line, with every command. Its imports are here so that Ctrl-C covers them."""
    import pkgutil

    import typer

    from diffpop.cli._running import guarded

    def show_version(asked: bool) -> None:
        if asked:
            typer.echo(f"diffpop {__version__}")
            raise typer.Exit

    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    flag = typer.Option("--version", help="Show the version.", callback=show_version, is_eager=True)

    @app.callback()
    def _(version: Annotated[bool, flag] = False) -> None:
        """Wildlife population models: from surveys, matrices and scenarios to advice."""

    for found in pkgutil.iter_modules(__path__):
        if not found.name.startswith("_"):
            app.command(found.name)(guarded(import_module(f"{__name__}.{found.name}").command))
    return app
