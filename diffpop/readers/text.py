"""The bytes of a user's file, and their text in whatever encoding it was saved."""

import codecs
import re
from pathlib import Path

from diffpop._errors import InputError
from diffpop._options import option
from diffpop.readers.cells import CONTROL

MAX_BYTES = 50_000_000

# The 32-bit marks come first, since one of them begins with a 16-bit mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp874", "cp932", "cp936", "cp949"]


def read_bytes(path: str | Path) -> bytes:
    """A file's content, refused with `InputError` if it is missing, unreadable or too large."""
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except OSError as error:
        raise InputError(f"{str(path)[:200]} cannot be read: {error.strerror}.") from None
    check_size(data, Path(path).name)
    return data


def check_size(data: bytes | str, source: str, most: int = MAX_BYTES) -> None:
    """Refuse content past the limit of size."""
    if len(data) > most:
        raise InputError(f"{source} is larger than the limit of {most / 1e6:g} MB.")


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """The text of a file called `source`, with no byte-order mark and with plain line ends.

    >>> decode_text("Année\\r\\n".encode("cp1252"), "park.csv")
    'Année\\n'
    """
    encoding = encoding or find_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding, as cp1252 or utf-8 is.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{source}: line {line} is not text in {encoding}. Save the file as UTF-8, or name "
            f"its encoding with {option('encoding')}."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    # About one byte in ten of a picture or an archive is a control character.
    if sum(map(text.count, CONTROL)) > 3 + len(text) / 50:
        raise InputError(f"{source} is not a text file: it is full of control characters.")
    return re.sub("\r\r\n|\r\n|\r", "\n", text)


def find_encoding(data: bytes) -> str:
    """The encoding that the bytes declare or prove, or else the likeliest Windows code page.

    Digits and separators are the same in every code page, so a wrong one misspells names only.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data.rstrip(b"\0")[:4000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    # UTF-8 with a stray byte is still UTF-8, and is refused, since a code page would garble it all.
    text = data.decode("utf-8", errors="replace")
    stray = text.count("\ufffd")
    foreign = len(text) - len(text.encode("ascii", errors="ignore"))
    if foreign >= 3 * stray or _decodes(data, "utf-8"):
        return "utf-8"
    # Statistics cannot tell Latin code pages apart from a few accents, so they are left for
    # scripts in which whole words lie outside ASCII.
    words = re.findall(rb"[\x80-\xff]{3}", data[:100_000])
    if not words and _decodes(data, "cp1252"):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = [line for line in data[:100_000].splitlines() if not line.isascii()]
    best = from_bytes(b"\n".join(lines[:200]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best and _decodes(data, best.encoding) else "latin-1"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
