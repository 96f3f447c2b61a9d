"""A second process that loads Matplotlib and draws a command's figures while the command works.

Both are Python's own work, which threads would only take in turns. This module and the painter
never load JAX. Whatever the painter fails to draw is drawn by the command, as if there were none.
"""

import contextlib
import gc
import io
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from importlib import import_module
from typing import IO, TYPE_CHECKING, Any, NamedTuple, cast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The painter finds its modules where the command does, and nowhere else.
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_MARK = b"image\n"
_painters: list["_Painter"] = []


class Chart(NamedTuple):
    """A figure that another process can draw: a function, by name, and its plain arguments."""

    module: str
    function: str
    arguments: dict[str, Any]

    def __call__(self, **more: Any) -> "Figure":
        return getattr(import_module(self.module), self.function)(**self.arguments, **more)


def png(drawing: "Figure | Chart") -> bytes:
    """The image for a page."""
    if isinstance(drawing, Chart):
        if _painters and (painted := _painters[-1].order(drawing).result()):
            return painted
        drawing = drawing()
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A script that the font lacks shows as boxes, which needs no warning for each letter.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        drawing.savefig(image, format="png", dpi=170)
    return image.getvalue()


def is_painting() -> bool:
    return bool(_painters)


def begin(chart: Chart) -> None:
    """Have the painter start on a chart that `png` will be asked for."""
    _painters[-1].order(chart)


@contextlib.contextmanager
def painting() -> Iterator[None]:
    """Keep a painter until the block ends, if that would save time."""
    with contextlib.ExitStack() as stack:
        if _is_worthwhile():
            with contextlib.suppress(OSError):
                _painters.append(stack.enter_context(contextlib.closing(_Painter())))
                stack.callback(_painters.pop)
        yield


def _is_worthwhile() -> bool:
    """It needs a core. A Matplotlib that is loaded already may have settings that it would miss."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    return cores > 1 and is_python and "matplotlib" not in sys.modules


class _Painter:
    def __init__(self) -> None:
        from diffpop._runtime.threads import Pool  # It loads JAX, so the painter must not see it.

        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._courier = Pool(1)
        self._orders: dict[bytes, Future[bytes | None]] = {}

    def order(self, chart: Chart) -> "Future[bytes | None]":
        message = pickle.dumps(chart)
        if message not in self._orders:
            self._orders[message] = self._courier.submit(self._fetch, message)
        return self._orders[message]

    def close(self) -> None:
        """It ends with its input. Killing it could leave Matplotlib's font cache locked."""
        self._courier.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError):
            self._process.communicate()

    def _fetch(self, message: bytes) -> bytes | None:
        orders, images = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)
        try:
            orders.write(message)
            orders.flush()
            # Python's start-up, in `sitecustomize` say, may have printed something first.
            if _MARK not in iter(images.readline, b""):
                return None
            return pickle.load(images)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None


def serve() -> None:
    """Answer each chart on standard input with its image, or with None if it gave a warning."""
    gc.disable()
    orders, images, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    try:
        from diffpop.plot import style

        # The first figure is the slowest, since it loads the fonts and the image formats.
        png(style.axes(size=(1, 1))[0])
        while True:
            chart = pickle.load(orders)
            with warnings.catch_warnings(record=True) as warned:
                image = png(chart)
            images.write(b"\n" + _MARK + pickle.dumps(None if warned else image))
            images.flush()
    finally:
        os._exit(0)  # The command waits for this, and nothing here needs tidying.
