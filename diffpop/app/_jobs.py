"""Slow work on another thread, which says how far it has come and can be cancelled."""

import asyncio
import logging
import operator
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from shiny import Session, reactive

from diffpop._errors import InputError, held_warnings
from diffpop._runtime.progress import watched
from diffpop._runtime.settings import float64
from diffpop._runtime.threads import Pool

T = TypeVar("T")

# One job at a time: each already uses every core.
_WORKER = Pool(1)
# Edits come in bursts, and a change of structure costs a compilation.
_PAUSE_SECONDS = 0.25
_POLL_SECONDS = 0.5
_LOG = logging.getLogger("diffpop.app")


class Outcome(NamedTuple):
    """What came of a request: a value or an error, and the library's warnings."""

    request: Any = None
    value: Any = None
    error: Exception | None = None
    warnings: tuple[str, ...] = ()


class Progress(NamedTuple):
    """What a job is doing, the share of that which is done if it is known, and its time so far."""

    stage: str
    share: float | None
    seconds: int


class _Cancelled(BaseException):
    """Like Ctrl-C, it passes through any handler of errors."""


class Job:
    """One piece of work. Once `cancelled`, it ends at the library's next checkpoint."""

    def __init__(self, request: Any) -> None:
        self.request, self.cancelled, self._began = request, False, time.monotonic()
        self._stage, self._share = "Starting", None

    def progress(self) -> Progress:
        stage = "Stopping the earlier work" if self.cancelled else self._stage
        share = None if self.cancelled else self._share
        return Progress(stage, share, int(time.monotonic() - self._began))

    async def run(self, work: Callable[[Any], Any]) -> Outcome | None:
        """Work in float64, while the page stays alive. It gives None if it is cancelled."""
        self._stage = "Waiting for earlier work to end"
        return await asyncio.wrap_future(_WORKER.submit(self._run, work))

    def _run(self, work: Callable[[Any], Any]) -> Outcome | None:
        with held_warnings() as cautions, float64(), watched(self._watch):
            try:
                self._watch("Starting", None)
                value, error = work(self.request), None
            except _Cancelled:
                return None
            except Exception as failure:  # An error that escaped would end the session.
                known = isinstance(failure, InputError)
                value, error = None, failure if known else InputError(problem(failure))
        return Outcome(self.request, value, error, tuple(cautions))

    def _watch(self, stage: str | None, share: float | None) -> None:
        if self.cancelled:
            raise _Cancelled
        if stage is not None or share is not None:
            self._stage, self._share = stage or self._stage, share


class Latest:
    """The last outcome of `work`, which follows what is `wanted`. Call it for that outcome.

    Work that is no longer wanted is cancelled, unless it `serves` the new request as well. `show`
    is given its progress twice a second, and None when nothing is wanted.
    """

    def __init__(
        self,
        session: Session,
        wanted: Callable[[], Any],
        work: Callable[[Any], Any],
        show: Callable[[Progress | None], Awaitable[None]] | None = None,
        serves: Callable[[Any, Any], bool] = operator.eq,
    ) -> None:
        self._last, self._job, self._newest = reactive.value(Outcome()), Job(None), None

        @reactive.extended_task
        async def task() -> Outcome | None:
            await asyncio.sleep(_PAUSE_SECONDS)
            if self._newest is None:
                return None
            self._job = Job(self._newest)
            outcome = asyncio.ensure_future(self._job.run(work))
            while (await asyncio.wait([outcome], timeout=_POLL_SECONDS))[1]:
                if show and self._newest is not None:
                    await show(self._job.progress())
            return outcome.result()

        @reactive.effect
        async def _() -> None:
            request, status, running = wanted(), task.status(), self._job.request
            with reactive.isolate():
                if status == "success" and (outcome := task.result()):
                    self._last.set(outcome)
                self._newest = None if request == self().request else request
            if status != "running":
                self._job = Job(None)
                if self._newest is not None:
                    task.invoke()
            elif running is not None:
                self._job.cancelled |= self._newest is None or not serves(running, request)
            if show:
                await show(None if self._newest is None else self._job.progress())

        @session.on_ended
        def _() -> None:
            self._job.cancelled, self._newest = True, None

    def __call__(self) -> Outcome:
        return self._last()


async def made(work: Callable[[Any], T], request: Any) -> T:
    """The value of slow work that a download waits for."""
    outcome = await Job(request).run(work) or Outcome()
    if outcome.error:
        raise outcome.error
    return outcome.value


def problem(error: Exception) -> str:
    """An error in words for the page. One that is not the user's is also logged in full."""
    if isinstance(error, InputError):
        return str(error)
    _LOG.error("diffpop app failed", exc_info=error)
    return f"diffpop failed ({type(error).__name__}). The terminal that runs it has the details."
