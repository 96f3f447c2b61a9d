"""Ctrl-C for a command's own process.

Python acts on a signal only between the main thread's instructions, and then waits for the other
threads. Either can be compiling for many seconds. So a thread of its own ends the process.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

STATUS, MESSAGE = 130, "Interrupted."
# Ctrl-C waits while this is held, so that what is done under it is done whole.
uninterrupted = threading.RLock()
_tidying: list[Callable[[], object]] = []
_sockets: list[socket.socket] = []  # They stay open whoever replaces the handler.


@contextlib.contextmanager
def tidied(tidy: Callable[[], object]) -> Iterator[None]:
    """Call `tidy` when the block ends, even if Ctrl-C ends the process first."""
    _tidying.append(tidy)
    try:
        yield
    finally:
        with uninterrupted, contextlib.suppress(OSError):
            _tidying.remove(tidy)
            tidy()


def exit_on_ctrl_c() -> None:
    """From now on, Ctrl-C ends the process at once. A process that ignores it still does."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        heard, told = socket.socketpair()
        told.setblocking(False)
        signal.set_wakeup_fd(told.fileno())
        # An event loop may take over the wake-up socket, and then this handler passes the word.
        signal.signal(signal.SIGINT, lambda number, _: told.send(bytes([number])))
        _sockets.append(told)
        threading.Thread(target=_watch, args=(heard,), daemon=True).start()


def _watch(heard: socket.socket) -> None:
    while heard.recv(1) not in (bytes([signal.SIGINT]), b""):
        pass
    uninterrupted.acquire()
    for tidy in reversed(_tidying):
        with contextlib.suppress(OSError):
            tidy()
    with contextlib.suppress(OSError):
        # On a terminal, wipe the progress bar and bring back the cursor that it hid.
        os.write(2, ("\r\x1b[2K\x1b[?25h" * sys.stderr.isatty() + f"{MESSAGE}\n").encode())
    os._exit(STATUS)
