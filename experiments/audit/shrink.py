"""Making a case that fails as small as it will go."""

import re

from .cases import as_toml


def _terms(formula):
    """Its parts between the signs that stand in no bracket, each with its sign."""
    signs = (each.start() for each in re.finditer(" [-+] ", formula))
    cuts = [i for i in signs if formula.count("(", 0, i) == formula.count(")", 0, i)]
    return [formula[i:j] for i, j in zip([0, *cuts], [*cuts, None])]


def _without(table, key):
    return {name: value for name, value in table.items() if name != key}


def _reads(name, text):
    return re.search(rf"\b{name}\b", text) is not None


def _without_state(tables, name):
    """The model with no such state, nor any term that reads it."""
    kept = lambda formula: "".join(x for x in _terms(formula) if not _reads(name, x)) or "0"
    cleared = lambda table: {key: kept(text) for key, text in _without(table, name).items()}
    impulses = [each | {"jump": cleared(each["jump"])} for each in tables["impulse"]]
    changes = {key: cleared(tables[key]) for key in ("equations", "noise") if key in tables}
    return tables | changes | {"state": _without(tables["state"], name), "impulse": impulses}


def _smaller(tables):
    """Models with one thing less, the largest things first."""
    for name in list(tables["state"])[:0:-1]:
        yield _without_state(tables, name)
    impulses = tables["impulse"]
    for i, impulse in enumerate(impulses):
        keys = (key for key in ("only_if", "after_jump", "first") if key in impulse)
        for kept in ([], *([_without(impulse, key)] for key in keys)):
            yield tables | {"impulse": [*impulses[:i], *kept, *impulses[i + 1 :]]}
    for name in tables.get("noise", ()):
        yield tables | {"noise": _without(tables["noise"], name)}
    for name, formula in tables["equations"].items():
        terms = _terms(formula)
        for i in range(1, len(terms)):
            shorter = "".join(terms[:i] + terms[i + 1 :])
            yield tables | {"equations": tables["equations"] | {name: shorter}}


def _rounder(tables):
    for section in ("state", "parameters"):
        for name, value in tables[section].items():
            if (rounded := float(f"{value:.2g}")) != value:
                yield tables | {section: tables[section] | {name: rounded}}


def _tidied(tables, question):
    text = as_toml(_without(tables, "parameters") | {"analysis": [question]})
    return tables | {
        "parameters": {k: x for k, x in tables["parameters"].items() if _reads(k, text)}
    }


def shrink(tables, question, fails):
    """The smallest model found on which `fails(tables, question)` still holds."""
    for changes in (_smaller, _rounder):
        tried = set()
        while True:
            candidates = (_tidied(each, question) for each in changes(tables))
            fresh = (each for each in candidates if as_toml(each) not in tried)
            for candidate in fresh:
                tried.add(as_toml(candidate))
                if fails(candidate, question):
                    tables = candidate
                    break
            else:
                break
    return tables
