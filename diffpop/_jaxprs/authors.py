"""What a user's own code does within a traced program."""

import sysconfig
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from diffpop._jaxprs.cutoffs import Sources, cutoffs, is_guard, is_rounding
from diffpop._jaxprs.programs import CALLS

_OURS = Path(__file__).parents[1]
_LIBRARIES = tuple(Path(str(module.__file__)).parent for module in (jax, eqx))
_STANDARD = Path(sysconfig.get_path("stdlib"))


def closed_over(function: Callable, argument: Any) -> list[Any]:
    """The arrays that a function uses but is not given."""
    return eqx.filter_make_jaxpr(function)(argument)[0].consts


def users_cutoffs(
    function: Callable, given: Any, sources: Sequence[Sources]
) -> Iterator[tuple[str, Sources, bool]]:
    """The line of each cut-off that the user wrote, which `sources` move it, and if it rounds."""
    jaxpr = jax.make_jaxpr(function)(*given).jaxpr
    for cutoff in cutoffs(jaxpr, [*[frozenset()] * len(jaxpr.constvars), *sources]):
        if not is_guard(cutoff) and (line := _users_line(cutoff[0])) is not None:
            yield line, cutoff[1], is_rounding(cutoff[0][-1])


def _users_line(place: tuple[Any, ...]) -> str | None:
    """Where the user wrote the innermost of these equations, or None if it is diffpop's own."""
    for equation in place:
        # JAX traces its own functions once, so what is inside them recalls some earlier caller.
        source = equation.params["jaxpr"].jaxpr if equation.primitive.name in CALLS else None
        is_jax = source is not None and str(_LIBRARIES[0]) in str(source.debug_info.func_src_info)
        if not is_jax and equation is not place[-1]:
            continue
        traceback = equation.source_info.traceback
        for frame in traceback.frames if traceback else ():
            path = Path(frame.file_name)
            if path.is_relative_to(_OURS):
                return None
            standard = path.parent == _STANDARD
            if not standard and not any(map(path.is_relative_to, _LIBRARIES)):
                return f"Line {frame.line_num} of {path.name}"
    return None
