"""The models, objective and limits that an `[optimize]` table describes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffpop import control
from diffpop.control.goals import Statistic
from diffpop.policy.removal import Removal
from diffpop.risk import PseudoExtinction
from diffpop.scenario._mistakes import Key, ScenarioError, unknown
from diffpop.scenario.alternatives import Plan, _changed, _named, plans
from diffpop.scenario.schema import Document, Optimize, RiskLimit
from diffpop.scenario.values import array
from diffpop.simulation import Model, Run

KEY = ("optimize",)
ANY_REGION = "any"
# The keys that only some objectives have.
_OWN_KEYS = {"discount": "discounted_yield", "aversion": "steady_yield", "yield_from": "_yield"}


def rivals(document: Document, table: Optimize) -> dict[str, Plan]:
    """The alternatives to average over, each with the table's own processes."""
    known, found = plans(document), {}
    for name in table.alternatives or [document.baseline]:
        if name not in known:
            raise unknown((*KEY, "alternatives"), name, known, "alternative")
        if name in found:
            raise ScenarioError((*KEY, "alternatives"), f"{name!r} is listed twice.")
        entries = known[name].entries
        for process, key, changes in _named((*KEY, "process"), table.process):
            entries = _changed(entries, process, key, changes, document.run.steps)
        found[name] = known[name]._replace(entries=entries)
    return found


def tuned_processes(table: Optimize, model: Model) -> list[str]:
    return [p for p in model if any(f"{name}.".startswith(f"{p}.") for name in table.tune)]


def sources(table: Optimize, model: Model) -> list[str]:
    """The processes whose removals are yield. By default, the removal rules that are tuned."""
    rules = [name for name in tuned_processes(table, model) if isinstance(model[name], Removal)]
    return list(dict.fromkeys(table.yield_from or rules))


def objective(table: Optimize, model: Model) -> tuple[Statistic, str]:
    """The statistic to maximise, and what to call it."""
    for key, owner in _OWN_KEYS.items():
        if getattr(table, key) is not None and not table.maximize.endswith(owner):
            raise ScenarioError((*KEY, key), f"{table.maximize} has no use for this key.")
    if table.maximize == "final_abundance":
        return control.final_abundance, "animals at the end"
    if table.maximize == "metapopulation_growth":
        return control.metapopulation_growth, "log growth in a step"
    names = sources(table, model)
    if not names:
        fault = "no removal rule is tuned, so name the processes whose removals are yield."
        raise ScenarioError((*KEY, "yield_from"), fault)
    if table.maximize == "total_yield":
        return control.total_yield(*names), "animals removed in all"
    if table.maximize == "steady_yield":
        aversion = 1.0 if table.aversion is None else table.aversion
        text = f"animals removed in a step, less {aversion:g} SD"
        return control.steady_yield(*names, aversion=aversion), text
    if table.discount is None:
        raise ScenarioError((*KEY, "discount"), "discounted_yield needs this key, such as 0.95.")
    text = f"animals removed, discounted by {table.discount:g} a step"
    return control.discounted_yield(*names, discount=table.discount), text


def threshold_of(document: Document, limit: RiskLimit) -> float:
    return document.risk.threshold if limit.threshold is None else limit.threshold


def limits(
    document: Document, table: Optimize, criterion: PseudoExtinction | None
) -> list[control.Limit]:
    found = []
    for index, limit in enumerate(table.limit):
        key, threshold = (*KEY, "limit", index), threshold_of(document, limit)
        if limit.event != "pseudo_extinction":
            verb = "ending with" if limit.event == "terminal" else "falling to"
            plain = limit.event == "extinction" and not threshold
            text = "extinction" if plain else f"{verb} {threshold:g} or fewer"
        elif criterion is None or limit.threshold is not None:
            fault = "pseudo-extinction takes its levels from [risk.pseudo_extinction] alone."
            raise ScenarioError(key, fault)
        else:
            text = "pseudo-extinction"
        where = _regions((*key, "region"), document, limit.region)
        if limit.region is not None:
            text += " in any region" if where == slice(None) else f" in {limit.region}"
        statistic = _event(limit.event, threshold, criterion, where)
        found.append(control.Limit(statistic, limit.at_most, f"the chance of {text}"))
    return found


def bounds(table: Optimize) -> dict[str, Any]:
    def pairs(key: Key, node: Any) -> Iterator[tuple[str, Any]]:
        # Without quotes, TOML reads removal.rate as a table within a table.
        if isinstance(node, dict):
            for name, inner in node.items():
                yield from pairs((*key, name), inner)
        elif isinstance(node, list) and len(node) == 2:
            ends = tuple(array((*key, at), end) for at, end in enumerate(node))
            yield ".".join(map(str, key[2:])), ends
        else:
            raise ScenarioError(key, "this must be [lowest, highest].")

    return dict(pairs((*KEY, "bounds"), table.bounds))


def _regions(key: Key, document: Document, region: str | None) -> slice | None:
    """The regions that are each watched on their own, or None for the whole population."""
    names = document.population.regions or []
    if region in names:
        return slice(names.index(region), names.index(region) + 1)
    if region is not None and region != ANY_REGION:
        raise unknown(key, region, [*names, ANY_REGION], "region")
    return None if region is None else slice(None)


def _event(event: str, threshold: float, criterion: Any, where: slice | None) -> Statistic:
    def happened(run: Run) -> Any:
        if event == "pseudo_extinction":
            reached = criterion.reached(run.counts, by_region=where is not None)
            return (reached if where is None else reached[:, where]).max()
        animals = run.total if where is None else run.counts[:, where].sum((2, 3))
        return (animals[-1] if event == "terminal" else animals).min() <= np.float64(threshold)

    return happened
