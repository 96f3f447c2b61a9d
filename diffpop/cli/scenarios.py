"""`diffpop scenarios`: list the bundled scenarios, or copy one out to edit."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from diffpop.cli._options import option, switch
from diffpop.cli._terminal import say, show

Name = Annotated[
    str | None, typer.Argument(help="The scenario to copy. Without it, all are listed.")
]
Folder = Annotated[Path, option("DIR", "The folder to copy it into.")]
Overwrite = Annotated[bool, switch("--overwrite", "Replace files of the same names.")]


def command(name: Name = None, out: Folder = Path(), overwrite: Overwrite = False) -> None:
    """List the bundled scenarios, or copy one out as a starting point."""
    from diffpop.results import Table
    from diffpop.scenario.bundled import bundled_names, copy_bundled

    if name is None:
        show([Table("", ["Name", "Scenario"], [*map(list, bundled_names().items())], (0, 1))])
        say("\nRun one with 'diffpop simulate NAME', or copy it with 'diffpop scenarios NAME'.")
        return
    paths = copy_bundled(name, out, overwrite)
    say(f"Wrote {' and '.join(map(str, paths))}")
    say(f"Edit it, and then run: diffpop simulate {shlex.quote(str(paths[0]))}")
