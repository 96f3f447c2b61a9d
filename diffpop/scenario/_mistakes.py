"""Mistakes in a scenario, each tied to the key that holds it."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from diffpop._errors import InputError

# The way from the top of a document to a value: names of keys, and positions in lists.
Key: TypeAlias = tuple[str | int, ...]


class ScenarioError(InputError):
    """A mistake in a scenario.

    Attributes:
        key: The way to it through the document, such as `("process", 1, "birth")`.
        fault: What is wrong there.
    """

    def __init__(self, key: Key, fault: str, place: str = "") -> None:
        super().__init__(f"{place}: {fault}" if place else fault)
        self.key, self.fault, self._place = key, fault, place

    def __reduce__(self) -> Any:
        return type(self), (self.key, self.fault, self._place)


@contextlib.contextmanager
def placed(source: str, document: Any) -> Iterator[None]:
    """Start the message of a mistake with the file and the key."""
    try:
        yield
    except ScenarioError as error:
        place = ": ".join(filter(None, (source, _dotted(error.key, document))))
        raise ScenarioError(error.key, error.fault, place) from None


@contextlib.contextmanager
def blamed(key: Key, names: Iterable[str] = ()) -> Iterator[None]:
    """Tie the library's refusal to a key, or to the one of its `names` that it mentions first."""
    try:
        yield
    except ScenarioError:
        raise
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        names = set(names)
        named = [word for word in re.findall(r"\w+", str(error))[:4] if word in names]
        fault = str(error) if isinstance(error, InputError) else f"the values do not fit: {error}"
        fault = fault.replace("set it to None", 'set it to "none"')
        raise ScenarioError((*key, *named[:1]), fault[:600]) from error


def unknown(key: Key, given: Any, choices: Iterable[str], kind: str = "key") -> ScenarioError:
    """The error for a name that is not one of `choices`, with the nearest that is."""
    choices = list(choices)
    lowered = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(given)[:80].lower(), lowered, n=1, cutoff=0.5)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    listed = f" The choices are {', '.join(choices)}." if choices else ""
    return ScenarioError(key, f"{shown(given)} is not a known {kind}.{hint}{listed}")


def check_keys(
    key: Key, table: Mapping[str, Any], choices: Iterable[str], spent: Iterable[str] = ()
) -> None:
    """Refuse other keys. Those in `spent` were taken out earlier, but may be what was meant."""
    choices = list(choices)
    for name in table:
        if name not in choices:
            raise unknown((*key, name), name, [*choices, *(one for one in spent if one != name)])


def check_spelling(key: Key, table: Mapping[str, Any], needed: str) -> None:
    """If a needed key is absent and another is nearly it, blame the spelling."""
    for name in () if needed in table else table:
        if difflib.get_close_matches(name[:80].lower(), [needed], cutoff=0.7):
            fault = f"{shown(name)} is not a known key. Did you mean {needed!r}?"
            raise ScenarioError((*key, name), fault)


def shown(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _dotted(key: Key, node: Any) -> str:
    """A key as a user would look for it. A list's entry goes by its name, if it has one."""
    text = ""
    for part in key:
        try:
            node = node[part]
        except (KeyError, IndexError, TypeError):
            node = None
        if isinstance(part, str):
            text += f".{part[:60]}"
        else:
            name = node.get("name") if isinstance(node, Mapping) else None
            text += f"[{shown(name) if isinstance(name, str) else part}]"
    return text.lstrip(".")
