"""The sections of a model file that say how well its values are known."""

from collections.abc import Collection, Mapping

from ..core.chance.distributions import KINDS, Correlation, Distribution, correlation_matrix
from ..errors import BadInput
from .errors import ModelError, brief, located, unknown
from .expressions import constant_of
from .parser import canonical, parse


def _spelled(name: str, names: Collection[str], kind: str) -> str:
    for known in names:
        if canonical(known) == canonical(name):
            return known
    raise unknown(kind, name, names)


def distributions(
    section: str, texts: Mapping[str, str], names: Collection[str], kind: str
) -> dict[str, Distribution]:
    """The distributions in a section. Each key must be one of `names`, and `kind` says in error
    messages what those are, such as "parameter"."""
    found = {}
    for name, text in texts.items():
        with located(f"[{section}] {name}"):
            found[_spelled(name, names, kind)] = _distribution(text)
    return found


def _distribution(text: str) -> Distribution:
    tree = parse(text)
    if tree.kind != "call" or tree.text not in KINDS or len(tree.operands) != 2:
        forms = ", ".join(f"{kind}({numbers})" for kind, numbers in KINDS.items())
        raise ModelError(f"expected one of {forms}, but found {brief(text)}.")
    first, second = (constant_of(each, text) for each in tree.operands)
    try:
        return Distribution(tree.text, first, second).checked()
    except BadInput as error:
        raise ModelError(str(error)) from None


def correlations(table: Correlation, names: Collection[str]) -> dict[str, dict[str, float]]:
    """The checked `[correlation]` table, with its keys spelt as in the uncertain `names`."""
    found: dict[str, dict[str, float]] = {}
    for first, row in table.items():
        for second, value in row.items():
            with located(f"[correlation] {first}"):
                a, b = (_spelled(name, names, "name in [uncertain]:") for name in (first, second))
                if a == b or abs(value) > 1 or found.get(b, {}).get(a, value) != value:
                    raise ModelError(
                        f"give {second} one value from -1 to 1, for two different names."
                    )
                found.setdefault(a, {})[b] = value
    try:
        correlation_matrix(list(names), found)
    except BadInput as error:
        raise ModelError(f"[correlation]: {error}") from None
    return found
