"""`diffpop matrix`: the analysis of a stage matrix."""

import dataclasses
from typing import Annotated, Any

from diffpop._errors import InputError, held_warnings
from diffpop.cli import _options as common
from diffpop.cli._options import locate, option
from diffpop.cli._running import deliver

_NEWBORN = option("STAGE", "A stage entered by birth, for lifespans. Repeatable.")
_STAYING = option("MEANING", "'survival' or 'reproduction': an entry from newborn to newborn.")
_COUNTS = option("LIST", "The animals now: 5,11,8 or calf=5,adult=8.")
_REMOVE = option("LIST", "Animals to take from --counts, written in the same way.")
_STEPS = option("N", "Steps in a year: 2 for half-years.", min=1, max=366)


def command(
    matrix: common.Table,
    counts: Annotated[list[str] | None, _COUNTS] = None,
    remove: Annotated[list[str] | None, _REMOVE] = None,
    steps_per_year: Annotated[int | None, _STEPS] = None,
    newborn: Annotated[list[str] | None, _NEWBORN] = None,
    staying: Annotated[str | None, _STAYING] = None,
    reproduction: common.Reproduction = None,
    sheet: common.Sheet = None,
    cells: common.Cells = None,
    rows: common.Rows = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    out: common.Out = None,
    as_json: common.Json = False,
    overwrite: common.Overwrite = False,
) -> Any:
    """Analyse a stage matrix: growth, structure, elasticities and the effect of a removal."""
    from diffpop.matrix import split
    from diffpop.matrix_job.job import analyse
    from diffpop.matrix_job.report import MatrixReport
    from diffpop.readers import read_matrix

    path = locate(matrix)
    options = {"cells": cells, "rows": rows, "decimal": decimal, "encoding": encoding}
    with held_warnings() as cautions:
        A = read_matrix(path, sheet, reproduction=reproduction and locate(reproduction), **options)
    if newborn and A.U is not None:
        raise InputError(f"{path.name} already gives reproduction apart, so leave out --newborn.")
    if staying and not newborn:
        raise InputError("--staying describes the stages named by --newborn, so give those too.")
    A = split(A, newborn, staying) if newborn else A
    now, removed = _by_stage("--counts", counts), _by_stage("--remove", remove)

    def work(tell: Any) -> MatrixReport:
        tell("Analysing the matrix")
        report = analyse(
            A, source=path.name, counts=now, removed=removed, steps_per_year=steps_per_year
        )
        return dataclasses.replace(report, reading_warnings=tuple(cautions))

    return deliver(MatrixReport, work, f"{path.stem}-matrix", out, overwrite)


def _by_stage(option: str, lists: list[str] | None) -> list[float] | dict[str, float] | None:
    """Counts for every stage in order, or for some stages by name."""
    if not lists:
        return None
    names, numbers = [], []
    for item in ",".join(lists).split(","):
        name, _, text = (part.strip() for part in item.rpartition("="))
        try:
            numbers.append(float(text))
        except ValueError:
            raise InputError(f"{option} takes 5,11,8 or calf=5,adult=8, not {item!r}.") from None
        if name and name in names:
            raise InputError(f"{option} names {name!r} twice.")
        names.append(name)
    if any(names) and not all(names):
        raise InputError(f"{option} must name the stage of every number, or of none.")
    return dict(zip(names, numbers, strict=True)) if all(names) else numbers
