"""Processes and laws from their tables, and back. Only the classes listed here can be built."""

import dataclasses
import inspect
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from diffpop import demography, growth, policy
from diffpop._errors import InputError
from diffpop.exact import RemovalTable
from diffpop.scenario._mistakes import (
    Key,
    ScenarioError,
    blamed,
    check_keys,
    check_spelling,
    unknown,
)
from diffpop.scenario.values import array, parameter_value, written
from diffpop.simulation import Process

# TOML has no null, so this word leaves a setting out.
NONE = "none"
# The keys that put an alternative's process in its place, and those that name a file.
PLACES = ("before", "after")
FILE_KEYS = {"AgeStructured": ("life_table",), "Stages": ("matrix", "reproduction")}


class Network(eqx.Module):
    """A controller for `Feedback` that a file can hold: affine layers with tanh between them."""

    weights: list[Any]
    biases: list[Any]

    def __call__(self, inputs: Array) -> Array:
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            inputs = jnp.asarray(weights) @ (jnp.tanh(inputs) if layer else inputs) + biases
        return inputs


def _classes(base: type, *modules: ModuleType) -> dict[str, type]:
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {
        name: kind
        for name, kind in found.items()
        if isinstance(kind, type) and issubclass(kind, base) and not inspect.isabstract(kind)
    }


PROCESSES = {**_classes(Process, demography, policy), "RemovalTable": RemovalTable}
LAWS = _classes(growth.Law, growth)


def build(key: Key, table: Any, steps: int, kinds: Mapping[str, type] = PROCESSES) -> Any:
    """The process, or the law, that a table describes."""
    if not isinstance(table, dict) or "type" not in table:
        check_spelling(key, table if isinstance(table, dict) else {}, "type")
        raise ScenarioError(key, f"this needs a type, one of {', '.join(kinds)}.")
    if not isinstance(table["type"], str) or table["type"] not in kinds:
        raise unknown((*key, "type"), table["type"], kinds, "type")
    kind = kinds[table["type"]]
    fields = {field.name: field for field in dataclasses.fields(kind)}
    defaults = _defaults(kind)
    places = PLACES if key[0] == "alternative" and kinds is PROCESSES else ()
    check_keys(key, table, ("type", *defaults), (*FILE_KEYS.get(table["type"], ()), *places))
    values = {}
    for name, default in defaults.items():
        at, given = (*key, name), table.get(name, NONE)
        if given == NONE:
            if default is inspect.Parameter.empty:
                raise ScenarioError(at, f"a {table['type']} needs this key.")
            if name in table and (default is None or name == "max_litter"):
                values[name] = None
        elif name == "law":
            values[name] = build(at, given, steps, LAWS)
        elif name == "controller":
            values[name] = _network(at, given)
        elif fields[name].metadata.get("static"):
            values[name] = _frozen(at, given)
        elif type(given) in (int, float) and given == 0:
            # A plain 0 may switch something off, as it does a demographic variance.
            values[name] = 0.0
        else:
            values[name] = parameter_value(at, given, steps)
    with blamed(key, defaults):
        return kind(**values)


def table_of(part: Any, kinds: Mapping[str, type] = PROCESSES) -> dict[str, Any]:
    """The table from which `build` would make this process or law."""
    kind = type(part)
    if kinds.get(kind.__name__) is not kind:
        raise InputError(f"A scenario holds only built-in parts, and {kind.__name__} is not one.")
    static = {field.name for field in dataclasses.fields(kind) if field.metadata.get("static")}
    table: dict[str, Any] = {"type": kind.__name__}
    for name, default in _defaults(kind).items():
        value = getattr(part, name)
        if name in static:
            table |= {} if value == default else {name: NONE if value is None else value}
        elif name == "law":
            table[name] = table_of(value, LAWS)
        elif name == "controller":
            if not isinstance(value, Network):
                raise InputError("A scenario can hold only a controller that came from a scenario.")
            layers = zip(value.weights, value.biases, strict=True)
            table[name] = [{"weights": written(w), "biases": written(b)} for w, b in layers]
        elif value is not None and written(value) != default:
            table[name] = written(value)
    return table


def _defaults(kind: type) -> dict[str, Any]:
    arguments = list(inspect.signature(kind.__init__).parameters.values())[1:]
    arguments.sort(key=lambda argument: argument.kind == argument.KEYWORD_ONLY)
    return {argument.name: argument.default for argument in arguments}


def _frozen(key: Key, given: Any) -> Any:
    if isinstance(given, dict):
        raise ScenarioError(key, "this is a plain value or a list. It cannot be a table.")
    if isinstance(given, list):
        return tuple(_frozen((*key, index), entry) for index, entry in enumerate(given))
    return given


def _network(key: Key, layers: Any) -> Network:
    if not (isinstance(layers, list) and layers and all(isinstance(one, dict) for one in layers)):
        raise ScenarioError(key, "this must be a list of layers, each with weights and biases.")
    network = Network([], [])
    for index, layer in enumerate(layers):
        check_keys((*key, index), layer, ("weights", "biases"))
        weights = array((*key, index, "weights"), layer.get("weights", []))
        biases = array((*key, index, "biases"), layer.get("biases", []))
        inputs = network.biases[-1].shape if index else weights.shape[-1:]
        if biases.ndim != 1 or weights.shape != (*biases.shape, *inputs):
            fault = "weights needs a row for each of the biases, and a column for each input."
            raise ScenarioError((*key, index), fault)
        network = Network([*network.weights, weights], [*network.biases, biases])
    return network
