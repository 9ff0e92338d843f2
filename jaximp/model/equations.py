"""A model's formulas, checked as a whole and compiled to a `System`."""

import graphlib
import hashlib
import json
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..core.arguments import factor_key
from ..core.compile.cache import Identified
from ..core.compile.closures import stack_numbers
from ..core.system import AnyImpulse, Impulse, System, TimedImpulse
from ..errors import BadInput
from .errors import ModelError, brief, located, unknown
from .expressions import check, evaluate, names_in, with_switches
from .functions import defined_name, inlined, read_functions, signature
from .guards import guard_in
from .parser import Node, canonical, parse
from .schema import Document
from .vectorise import Lookup, evaluate_all, take

# With more states, formulas that are alike are evaluated together, as arrays.
_MOST_SCALAR_STATES = 24


class Equations:
    """The names of a model and its formulas. Values come later, as `y` and `args`."""

    def __init__(self, document: Document):
        self.states = tuple(document["state"])
        self.parameters = tuple(document["parameters"])
        self.is_large = len(self.states) > _MOST_SCALAR_STATES
        self._digest = hashlib.sha256(json.dumps(document).encode()).hexdigest()
        self.names = _declared(document)
        self.functions = read_functions(document["define"])
        # The definitions in topological order. Each group reads only the groups before it.
        self.generations: list[tuple[str, ...]] = []
        self.definitions = self._ordered(document["define"])
        # For each key of the file, such as "[equations] x", the names that its formula depends on.
        self.uses: dict[str, set[str]] = {}
        # For each column whose rows fire an impulse, the parameters that the impulse reads.
        self.doses: dict[str, list[str]] = {}
        self.inputs = [self._parameter("[input]", name) for name in document.get("input", ())]
        rates = self._by_state("[equations]", document["equations"])
        for state in self.states:
            if state not in rates:
                raise ModelError(
                    f'[equations]: state {state} has no equation. Add {state} = "...".'
                )
        impulses = [
            self._impulse(f"[[impulse]] {i}", t) for i, t in enumerate(document["impulse"], 1)
        ]
        period = self._time("period", document["period"]) if "period" in document else None
        scale = self._scale(document["scale"])
        noise = self._noise(document["noise"]) if "noise" in document else None
        ranges = self._ranges(document.get("range", {}))
        self.system = System(
            self._vector(rates),
            impulses,
            scale=scale,
            period=period,
            noise=noise,
            ranges=ranges,
            inputs=dict.fromkeys([*self.inputs, *self.doses]),
        )

    def _parameter(self, place: str, name: str) -> str:
        """The parameter that a column of this name replaces, as the file spells it."""
        for known in self.parameters:
            if canonical(known) == canonical(name):
                return known
        if canonical(name) in self.names:
            raise ModelError(f"{place} {name}: that is no parameter. Give the column its own name.")
        raise ModelError(
            f"{place}: {unknown('parameter', name, self.parameters)} An input needs a value in "
            "[parameters], which holds once its records have ended."
        )

    def _ranges(self, given: Mapping[str, list[float]]) -> dict[str, list[float]]:
        spelled = {canonical(name): name for name in (*self.parameters, *self.states)}
        for name in given:
            if canonical(name) not in spelled:
                raise ModelError(f"[range]: {unknown('parameter', name, spelled.values())}")
        return {spelled[canonical(name)]: ends for name, ends in given.items()}

    def _noise(self, texts: Mapping[str, str]) -> Callable[[Any, Any, Any], Any]:
        silent = dict.fromkeys(self.states, Node("number", "0"))
        return self._vector(silent | self._by_state("[noise]", texts))

    def _scale(self, given: Mapping[str, float]) -> list[float] | None:
        sizes = {canonical(state): math.nan for state in self.states}
        for name, size in given.items():
            if canonical(name) not in sizes:
                raise ModelError(f"[scale]: {unknown('state', name, self.states)}")
            if size <= 0:
                raise ModelError(f"[scale] {name}: a typical size must be positive.")
            sizes[canonical(name)] = size
        return list(sizes.values()) if given else None

    def checked(
        self,
        tree: Node,
        truth: bool = False,
        more: Collection[str] = (),
        forms: Collection[str] = (),
    ) -> Node:
        """A formula in the model's names and `more`, with its functions written out. The other
        arguments are those of `check`."""
        tree = inlined(tree, self.functions)
        names = {*self.names, *more} if more else self.names
        return with_switches(check(tree, names, truth=truth, forms=forms))

    def _check_function(self, name: str, arguments: tuple[str, ...]) -> None:
        """Check a function's body alone, so that a mistake is reported at its definition and not
        at a call."""
        call = Node("call", name, (Node("number", "1"),) * len(arguments))
        self.checked(call, truth=self.functions[name].body.kind in ("comparison", "logic"))

    def _ordered(self, texts: Mapping[str, str]) -> dict[str, Node]:
        trees = {}
        for name, text in texts.items():
            with located(f"[define] {name}"):
                if head := signature(name):
                    self._check_function(*head)
                else:
                    trees[canonical(name)] = self.checked(parse(text))
        self._reads = {name: names_in(tree) for name, tree in trees.items()}
        graph = {name: sorted(read & trees.keys()) for name, read in self._reads.items()}
        sorter = graphlib.TopologicalSorter(graph)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            circle = brief(" -> ".join(reversed(error.args[1])), 200)
            raise ModelError(
                f"[define]: circular definitions, {circle}. Break the circle."
            ) from None
        while sorter.is_active():
            self.generations.append(sorter.get_ready())
            sorter.done(*self.generations[-1])
        return {name: trees[name] for generation in self.generations for name in generation}

    def depends_on(self, tree: Node) -> set[str]:
        """The names that a formula reads, directly or through definitions."""
        names = names_in(tree)
        for name in reversed(self.definitions):
            if name in names:
                names |= self._reads[name]
        return names

    def _check(self, y: Any, args: Any) -> None:
        for name in self.parameters:
            if not isinstance(args, Mapping) or name not in args:
                raise BadInput(f"args has no {name!r}. Pass {{**model.parameters, ...}}.")
        if y is not None and len(y) != len(self.states):
            raise BadInput(f"The state has {len(y)} entries, but needs {', '.join(self.states)}.")

    def _at_once(self, trees: list[Node], t: Any, y: Any, args: Any, needed: set[str]) -> Array:
        """The values of these formulas in a large model, by operations on arrays."""
        self._check(y, args)
        sources: dict[str, Hashable] = {}
        lookup: dict[Hashable, Lookup] = {}

        def know(names: Iterable[str], vector: Array) -> None:
            places = {canonical(name): place for place, name in enumerate(names)}
            sources.update(dict.fromkeys(places, len(lookup)))
            lookup[len(lookup)] = lambda wanted: take(vector, [places[name] for name in wanted])

        if "t" in needed:
            know("t", jnp.asarray(t, float)[None])
        if y is not None:
            know(self.states, jnp.asarray(y, float))
        if read := [name for name in self.parameters if canonical(name) in needed]:
            know(read, stack_numbers([args[name] for name in read]))
        for generation in self.generations:
            if names := [name for name in generation if name in needed]:
                values = evaluate_all([self.definitions[k] for k in names], sources, lookup)
                know(names, _scaled(values, names, args))
        return evaluate_all(trees, sources, lookup)

    def scope(self, t: Any, y: Any, args: Any, needed: Collection[str]) -> dict[str, Any]:
        """The value of each needed name."""
        self._check(y, args)
        scope = {"t": t}
        scope |= {
            canonical(k): jnp.asarray(args[k], float)
            for k in self.parameters
            if canonical(k) in needed
        }
        if y is not None:
            scope |= {canonical(k): x for k, x in zip(self.states, y) if canonical(k) in needed}
        for name, tree in self.definitions.items():
            if name in needed:
                scope[name] = _scaled(evaluate(tree, scope, jnp), [name], args)
        return scope

    def function(self, tree: Node) -> Callable[[Any, Any, Any], Any]:
        """A formula as a function of `(t, y, args)`."""
        needed = self.depends_on(tree)

        def value(t: Any, y: Any, args: Any) -> Array:
            if self.is_large:
                return self._at_once([tree], t, y, args, needed)[0]
            return evaluate(tree, self.scope(t, y, args, needed), jnp)

        return self.identified(value, "formula", tree)

    def identified(self, function: Callable[..., Any], role: str, *trees: Node) -> Identified:
        """The function, with a key for the disk cache made from the model, its role and its
        formulas."""
        return Identified(function, self._digest, role, repr(trees))

    def varies(self, tree: Node) -> set[str]:
        """The states, and the time, that a formula reads."""
        return self.depends_on(tree) & {"t", *map(canonical, self.states)}

    def _formula(self, place: str, text: str, truth: bool = False) -> Node:
        with located(place):
            tree = self.checked(parse(text), truth)
        self.uses[place] = self.depends_on(tree)
        return tree

    def _by_state(self, place: str, texts: Mapping[str, str]) -> dict[str, Node]:
        spelled = {canonical(state): state for state in self.states}
        for name in texts:
            if canonical(name) not in spelled:
                raise ModelError(f"{place}: {unknown('state', name, self.states)}")
        return {spelled[canonical(k)]: self._formula(f"{place} {k}", v) for k, v in texts.items()}

    def _vector(self, trees: Mapping[str, Node]) -> Callable[[Any, Any, Any], Any]:
        """A function of `(t, y, args)` with one entry for each state. The entry of a state that has
        no formula in `trees` is the state's own value."""
        entries = [trees.get(state, Node("name", state)) for state in self.states]
        needed = self.depends_on(Node("call", "", tuple(entries)))

        def vector(t: Any, y: Any, args: Any) -> Array:
            if self.is_large:
                return self._at_once(entries, t, y, args, needed)
            scope = self.scope(t, y, args, needed)
            return jnp.stack([jnp.asarray(evaluate(tree, scope, jnp), float) for tree in entries])

        return self.identified(vector, "vector", *entries)

    def uses_between_rows(self) -> dict[str, set[str]]:
        """`uses`, without the impulses that fire at rows."""
        own = tuple(place.removesuffix("rows") for place in self.uses if place.endswith(": rows"))
        return {place: names for place, names in self.uses.items() if not place.startswith(own)}

    def of_parameters(self, text: str) -> tuple[Identified, set[str]]:
        """A formula of parameters as a function of `args`, and the names that it depends on."""
        tree = self.checked(parse(text))
        if names := self.varies(tree):
            raise ModelError(f"uses {min(names)}. Use parameters and numbers only.")
        needed = self.depends_on(tree)
        value = lambda args: evaluate(tree, self.scope(None, None, args, needed), jnp)
        return self.identified(value, "of parameters", tree), needed

    def _time(self, place: str, texts: str | list[str]) -> Identified:
        """One time, or a list of them, as a function of `args`."""
        listed = isinstance(texts, list)
        trees = [self._formula(place, text) for text in (texts if listed else [texts])]
        whole = Node("call", "", tuple(trees))
        if names := self.varies(whole):
            raise ModelError(f"{place}: uses {min(names)}. Use parameters and numbers only.")
        needed = self.uses[place] = self.depends_on(whole)
        for name in (name for name in self.inputs if canonical(name) in needed):
            raise ModelError(f"{place}: uses the input {name}. For recorded dates, use rows.")

        def times(args: Any) -> Array:
            if listed or self.is_large:
                values = self._at_once(trees, None, None, args, needed)
                return values if listed else values[0]
            return evaluate(trees[0], self.scope(None, None, args, needed), jnp)

        return self.identified(times, f"times {listed}", *trees)

    def _impulse(self, place: str, table: Mapping[str, Any]) -> AnyImpulse:
        jump = self._vector(self._by_state(f"{place}: jump", table["jump"]))
        only_if = None
        if "only_if" in table:
            condition = self._formula(f"{place}: only_if", table["only_if"], truth=True)
            only_if = self.function(condition)
        if "rows" in table:
            rows = self._parameter(f"{place}: rows", table["rows"])
            read = set().union(*(x for k, x in self.uses.items() if k.startswith(f"{place}:")))
            self.uses[f"{place}: rows"] = {canonical(rows)}
            self.doses.setdefault(rows, []).extend(
                k for k in self.parameters if canonical(k) in read
            )
            return TimedImpulse(jump=jump, only_if=only_if, rows=rows)
        if "when" not in table:
            keys = (key for key in ("every", "first", "at") if key in table)
            times: dict[str, Any] = {key: self._time(f"{place}: {key}", table[key]) for key in keys}
            return TimedImpulse(jump=jump, only_if=only_if, **times)
        when = self._formula(f"{place}: when", table["when"], truth=True)
        with located(f"{place}: when"):
            level, direction = guard_in(when)
        if not self.varies(when):
            raise ModelError(
                f"{place}: when: uses no state, so it never fires. Write, say, x >= h."
            )
        at_start = table.get("at_start", False)
        if at_start and direction == 0:
            raise ModelError(
                f"{place}: at_start: needs >= or <= in when, to know which side is beyond."
            )
        guard = self.function(level)
        return Impulse(guard, jump, direction, only_if, at_start, table.get("after_jump", False))


def _scaled(values: Any, names: list[str], args: Any) -> Any:
    """The values of these definitions, times any factor that `args` has for them. That is how the
    terms that count as births are divided, in the search for a reproduction number."""
    keys = list(map(factor_key, names))
    if not (isinstance(args, Mapping) and args.keys() & keys):
        return values
    return values * stack_numbers([args.get(key, 1.0) for key in keys]).reshape(jnp.shape(values))


def _declared(document: Document) -> dict[str, str]:
    """Each name in scope, with the section that declares it."""
    if not document["state"]:
        raise ModelError("[state] is missing or empty. List each state with its start, as x = 0.5.")
    names: dict[str, str] = {}
    for section in ("state", "parameters", "define"):
        for name in document[section]:
            key = defined_name(name)
            if key == "t":
                raise ModelError(f"[{section}] t: t is the time. Choose another name.")
            if key in names:
                raise ModelError(
                    f"[{section}] {name}: used twice, also in [{names[key]}]. Rename one."
                )
            names[key] = section
    functions = {defined_name(key) for key in document["define"] if "(" in key}
    return {name: place for name, place in names.items() if name not in functions} | {"t": "time"}
