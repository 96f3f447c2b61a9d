"""The objects in a file that R saved, parsed by rdata and turned to Python only when asked for.

rdata's own conversion builds a data frame for each of a database's thousands of small tables, and
fails on a factor with NA or on text that is not in the encoding it claims.
"""

import bz2
import contextlib
import functools
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser import CharFlags, RObject
from rdata.parser import RObjectType as Kind

from diffpop._errors import DiffpopWarning, InputError
from diffpop.readers.cells import MAX_CELLS

MAX_UNPACKED = 200_000_000

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_WORKSPACES = tuple(f"RD{form}{version}".encode() for form in "XAB" for version in "23")
_FORMS = (b"X\n\0\0\0", b"A\n2\n", b"A\n3\n", b"A\r\n2\r", b"A\r\n3\r", b"B\n\2\0", b"B\n\3\0")
_DAMAGED = "is cut short or damaged. Fetch or save it again."
_NUMBERS = (Kind.LGL, Kind.INT, Kind.REAL)
_WORDS = {
    Kind.LGL: "logical vector",
    Kind.INT: "integer vector",
    Kind.REAL: "numeric vector",
    Kind.STR: "character vector",
    Kind.VEC: "list",
    Kind.CLO: "function",
    Kind.ENV: "environment",
    Kind.NILVALUE: "NULL",
}
# An object's first bytes find the last few objects that began alike.
_KEY_BYTES, _CANDIDATES = 32, 6


class RValue:
    """An R object. Asking for what it is not gives None, or nothing."""

    __slots__ = ("_encoding", "_known", "attributes", "kind", "value")

    def __init__(self, node: RObject, encoding: str | None, known: dict[int, Any]) -> None:
        self._encoding, self._known = encoding, known
        self.kind, self.value, attributes = _expanded(node)
        self.attributes: dict[str, RValue] = self._pairs(attributes)

    def _of(self, node: RObject) -> "RValue":
        return RValue(node, self._encoding, self._known)

    def _pairs(self, node: RObject | None) -> dict[str, "RValue"]:
        """A pairlist by its tags. One that many objects share is converted once."""
        if id(node) not in self._known:
            found, link = {}, node
            while link is not None and link.info.type is Kind.LIST:
                if link.tag is not None:
                    found[self._decoded(_target(link.tag).value) or ""] = self._of(link.value[0])
                link = link.value[1]
            self._known[id(node)] = found
        return self._known[id(node)]

    def _decoded(self, text: RObject | str | None) -> str | None:
        if not isinstance(text, RObject):
            return text
        if id(text) not in self._known:
            self._known[id(text)] = None if text.value is None else self._decode(text)
        return self._known[id(text)]

    def _decode(self, text: RObject) -> str:
        """Text in the encoding that it claims, or else in the first that fits."""
        if text.value.isascii():
            return text.value.decode("ascii")
        # R means Windows-1252 by latin1.
        marks = {int(CharFlags.UTF8): "utf-8", int(CharFlags.LATIN1): "cp1252"}
        claimed = next((name for bit, name in marks.items() if text.info.gp & bit), self._encoding)
        for encoding in (claimed or "utf-8", "utf-8", "cp1252"):
            with contextlib.suppress(UnicodeError, LookupError):
                return text.value.decode(encoding)
        return text.value.decode("latin-1")

    def texts(self, attribute: str) -> list[Any]:
        """The values of an attribute, such as `names` or `class`."""
        return self.attributes[attribute].values() if attribute in self.attributes else []

    def items(self) -> Iterator["RValue"]:
        """The members of a list."""
        return map(self._of, self.value if self.kind is Kind.VEC else ())

    def named(self) -> list[tuple[str, "RValue"]]:
        """The members of a list, the columns of a data frame, or the slots of an S4 object."""
        if self.kind is Kind.S4:
            return list(self.attributes.items())
        return list(zip(self.texts("names"), self.items(), strict=False))

    def values(self) -> list[Any]:
        """A vector's values, or a factor's labels, with None for NA. A list's are nested."""
        if self.kind is Kind.STR:
            return list(map(self._decoded, self.value))
        if self.kind is Kind.VEC:
            members = [item.values() for item in self.items()]
            return [one[0] if len(one) == 1 else one or None for one in members]
        if self.kind not in _NUMBERS:
            return []
        values = self.value.tolist()
        if "levels" in self.attributes:
            levels = dict(enumerate(self.texts("levels"), 1))
            return [levels.get(code) for code in values]
        return [None if value != value else value for value in values]

    def array(self) -> np.ndarray | None:
        """Numbers as a read-only float array of R's shape, with NaN for NA.

        Text that spells numbers counts, since one stray word turns a whole matrix to text in R.
        """
        if self.kind is Kind.STR:
            flat = np.array([_number(text) for text in self.values()], np.float64)
        elif self.kind in _NUMBERS and "levels" not in self.attributes:
            flat = np.ma.filled(self.value.astype(np.float64, copy=False), np.nan)
            # R's NA is a signalling NaN, on which arithmetic warns.
            flat = np.where(np.isnan(flat), np.nan, flat)
        elif columns := [column.array() for column in self.items() if self.is_frame]:
            if any(column is None or column.shape != (len(self),) for column in columns):
                return None
            return _frozen(np.column_stack(columns))  # pyright: ignore (none is None)
        else:
            return None
        return _frozen(flat.reshape(self.texts("dim") or -1, order="F"))

    def column(self) -> Any:
        """A vector as pandas holds it, with a type that can be missing."""
        import pandas as pd

        if "levels" in self.attributes:
            levels = [level for level in dict.fromkeys(self.texts("levels")) if level is not None]
            return pd.Categorical(self.values(), levels, "ordered" in self.texts("class"))
        if self.kind in _NUMBERS and "dim" not in self.attributes:
            for name, unit in (("Date", "D"), ("POSIXct", "s")):
                if name in self.texts("class"):
                    return pd.to_datetime(np.asarray(self.array()), unit=unit, errors="coerce")
            if self.kind is Kind.REAL:
                return np.array(self.array())
            return pd.array(self.values(), "Int64" if self.kind is Kind.INT else "boolean")
        values = self.values()
        if self.is_frame or len(self.texts("dim")) > 1:
            array = self.array()
            values = [] if array is None else array.tolist()
        return pd.Series(values, dtype=None if self.kind is Kind.STR else object).array

    @property
    def is_frame(self) -> bool:
        return self.kind is Kind.VEC and "data.frame" in self.texts("class")

    def __len__(self) -> int:
        """A data frame's rows, or a vector's length."""
        if not self.is_frame:
            return len(self.value) if self.kind in (*_NUMBERS, Kind.STR, Kind.VEC) else 0
        # R abbreviates the names 1 to n as NA and n, or NA and -n.
        names = self.texts("row.names")
        return abs(names[1]) if len(names) == 2 and names[0] is None else len(names)

    def __str__(self) -> str:
        kind = "matrix" if "dim" in self.attributes else _WORDS.get(self.kind, "object")
        kind = next(iter(self.texts("class")), kind)
        names = ", ".join(map(str, self.texts("names")[:6])) if self.kind is Kind.VEC else ""
        return f"{kind} of {names}" if names else kind


def r_objects(data: bytes, source: str) -> dict[str, RValue]:
    """By name, the objects of an .RData file. The one object of an .rds file is named ''."""
    data = _unpacked(data, source)
    workspace = data.startswith(_WORKSPACES)
    body = data[4:].lstrip(b"\r\n") if workspace else data
    if not body.startswith(_FORMS):
        hint = " Unzip it first." if data.startswith(b"PK") else ""
        fault = "is not a file saved by R, as .RData or .rds" if data else "is empty"
        raise InputError(f"{source} {fault}.{hint}")
    with readable(source):
        parsed = _parse(body)
        # What is known is found by the address of a node, so the nodes must be kept.
        top = RValue(parsed.object, parsed.extra.encoding, {0: parsed})
        return top._pairs(parsed.object) if workspace else {"": top}


@contextlib.contextmanager
def readable(source: str) -> Iterator[None]:
    """rdata checks little, so a fault in a file shows as almost any error, and perhaps late."""
    try:
        yield
    except (InputError, DiffpopWarning, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{source} is cut short or damaged, or holds a kind of R object that cannot be read, "
            "such as a fitted model. If R opens it, save the database alone, with save's defaults."
        ) from error


def _unpacked(data: bytes, source: str) -> bytes:
    for signature, opener in _PACKED.items():
        if data.startswith(signature):
            try:
                with opener(io.BytesIO(data)) as file:
                    unpacked: Any = file.read(MAX_UNPACKED + 1)
            except (EOFError, OSError, lzma.LZMAError, zlib.error):
                raise InputError(f"{source} {_DAMAGED}") from None
            if len(unpacked) > MAX_UNPACKED:
                raise InputError(
                    f"{source} unpacks to more than the limit of {MAX_UNPACKED / 1e6:g} MB."
                )
            return unpacked
    return data


def _parse(body: bytes) -> parser.RData:
    quick = _remembering_parser()
    if quick is None or not body.startswith(b"X\n"):
        return parser.parse_data(body, expand_altrep=False, extension=".rds")
    reader = quick(body)
    parsed = reader.parse_all()
    reader.check_complete()
    return parsed


@functools.cache
def _remembering_parser() -> Any:
    """rdata's parser, made to parse only once the bytes that repeat, which are most of a database.

    Its class is not public, so a release that moves it reads the same file, only more slowly.
    """
    try:
        from rdata.parser._xdr import ParserXDR
    except ImportError:
        return None

    class Remembering(ParserXDR):
        def __init__(self, body: bytes) -> None:
            super().__init__(body, expand_altrep=False, altrep_constructor_dict={})  # pyright: ignore
            self.file.seek(len(b"X\n"))
            self.body, self.view = body, memoryview(body)
            self.seen: dict[bytes, list[tuple[int, int, RObject]]] = {}

        def parse_int(self) -> int:
            if len(word := self.file.read(4)) < 4:
                raise EOFError
            return int.from_bytes(word, "big", signed=True)

        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> RObject:
            if reference_list is None or bytecode_rep_list is not None or info_int is not None:
                return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
            start, references = self.file.tell(), len(reference_list)
            key = self.body[start : start + _KEY_BYTES]
            for first, last, node in self.seen.get(key, ()):
                if self.body.startswith(self.view[first:last], start):
                    self.file.seek(last - first, io.SEEK_CUR)
                    return node
            node = super().parse_R_object(reference_list)
            # Bytes that add to the table of references must add to it each time.
            if len(reference_list) == references:
                earlier = self.seen.get(key, [])[: _CANDIDATES - 1]
                self.seen[key] = [(start, self.file.tell(), node), *earlier]
            return node

    return Remembering


def _target(node: RObject) -> RObject:
    return node.referenced_object or node


def _expanded(node: RObject) -> tuple[Kind, Any, RObject | None]:
    """A node's kind, value and attributes, with R's compact forms (ALTREP) written out."""
    node = _target(node)
    if node.info.type is not Kind.ALTREP:
        return node.info.type, node.value, node.attributes
    about, state, attributes = node.value
    form = _target(about.value[0]).value.value.decode()
    if form.startswith("compact_") and state.value[0] <= MAX_CELLS:
        count, first, step = state.value
        kind, dtype = (Kind.INT, int) if form == "compact_intseq" else (Kind.REAL, float)
        return kind, (first + step * np.arange(count)).astype(dtype), attributes
    if form.startswith("wrap_"):
        return *_expanded(state.value[0])[:2], attributes
    if form == "deferred_string":
        numbers = _expanded(state.value[0])[1].tolist()
        texts = [None if one is None or one != one else f"{one:.15g}" for one in numbers]
        return Kind.STR, texts, attributes
    return Kind.ALTREP, None, attributes


def _number(text: str | None) -> float:
    try:
        return float(text or "")
    except ValueError:
        return np.nan


def _frozen(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array
