"""How a message names an option: as a flag and an argument, or as its reader would set it."""

import contextlib
import contextvars
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

Spelling: TypeAlias = Callable[[str, Any], str]
_spelling: contextvars.ContextVar[Spelling | None] = contextvars.ContextVar("spell", default=None)


def option(name: str, value: Any = None, *, flag: bool = True) -> str:
    """An option, and perhaps a value for it, in words that can follow "with" or "use".

    Args:
        value: For `columns`, a dict of one role and its heading, its headings or None.
        flag: Whether a command has the option too.

    >>> option("death_rate", 0.1)
    '--death-rate 0.1 (death_rate= in Python)'
    """
    if spell := _spelling.get():
        return spell(name, value)
    argument = f"{name}={'' if value is None else repr(value)}"
    if not flag:
        return argument
    if name != "columns":
        shown = "" if value is None else f" {value}"
        return f"--{name.replace('_', '-')}{shown} ({name}= in Python)"
    ((role, given),) = dict(value or {}).items()
    pairs = [f"{role}={one}" for one in (given if isinstance(given, list) else [given or "none"])]
    pairs = [pair if re.fullmatch(r"[\w=]+", pair) else f'"{pair}"' for pair in pairs]
    return f"--column {' --column '.join(pairs)} ({argument} in Python)"


@contextlib.contextmanager
def options_spelled(spell: Spelling) -> Iterator[None]:
    """Until the block ends, messages name an option as `spell(name, value)` does."""
    token = _spelling.set(spell)
    try:
        yield
    finally:
        _spelling.reset(token)
