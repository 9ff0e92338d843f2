"""What programs can rely on: names, arguments, result fields, flags and JSON keys.

`python -m tests.interface` prints it for the installed jaximp. A release's copy is kept in
tests/data/kept/.
"""

import dataclasses
import inspect
import json
import re
import shlex

import jaximp as ji
from tests.helpers import DATA, command

LOGISTIC = shlex.quote(str(DATA / "logistic.toml"))
NOISY = shlex.quote(str(DATA / "cases" / "noisy.toml"))
PASTURE = shlex.join([str(DATA / "cases" / "pasture.toml"), str(DATA / "pasture.csv")])
HORIZON = '--until 20 --collapse "x <= 0.05" --paths 500'
PROFIT = '--maximize "(removed(x) - 0.05)/period" --vary p=0:1'
# Between them these print every key.
RUNS = {
    "models": "models",
    "models NAME": "models pei-wang",
    "simulate": "simulate pei-wang --until 20",
    "cycle": "cycle pei-wang",
    "cycle --all": "cycle pei-wang --all",
    "equilibria": "equilibria zhang",
    "threshold": "threshold xiao-dai-holling1 --vary p",
    "rotation": "rotation xiao-dai-holling1 --vary delta",
    "continue": "continue pei-wang --vary q=12:14 --and tau=0:0.01",
    "attractor": "attractor pei-wang",
    "optimize": f"optimize xiao-dai-holling1 {PROFIT}",
    "optimize --trade-off": f"optimize {LOGISTIC} {PROFIT} --trade-off period=0.5,1",
    "sweep": f"sweep {LOGISTIC} --of optimum {PROFIT} --over h=0.6",
    "simulate --times": f'simulate {LOGISTIC} --until 5 --times 1,2 --stop "t >= 4"',
    "simulate --paths": f"simulate {NOISY} --until 5 --paths 100",
    "limits": "limits xiao-dai-holling1 --vary p",
    "fit": f"fit {PASTURE} --vary K --vary r --vary x",
    "risk": f'risk {NOISY} {HORIZON} --report "removed(x)"',
    "optimize --risk": f'optimize {NOISY} {HORIZON} --maximize "removed(x)" --vary p=0.1:0.9 '
    "--risk 0.2",
    "run": f"run {shlex.quote(str(DATA / 'kept' / 'config.toml'))} --out study",
    "bad input": "cycle nowhere",
}


def arguments(function):
    """Each argument as [name, kind, default]."""
    shown = lambda default: None if default is inspect.Parameter.empty else repr(default)
    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, shown(each.default)] for each in listed]


def members(cls):
    if cls is ji.Status:
        return sorted(cls._name_to_item)
    if cls is ji.Options:
        return sorted(cls.__annotations__)
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    own = [name for base in cls.__mro__ if "jaximp" in base.__module__ for name in vars(base)]
    return sorted(name for name in {*fields, *own} if not name.startswith("_"))


def public():
    plots = {f"plot.{name}": getattr(ji.plot, name) for name in ji.plot.__all__}
    return {name: getattr(ji, name) for name in ji.__all__ if name != "plot"} | plots


def functions():
    found = {name: value for name, value in public().items() if inspect.isfunction(value)}
    found |= {cls.__name__: cls.__init__ for cls in (ji.System, ji.Impulse, ji.TimedImpulse)}
    for cls in (ji.System, ji.TimedImpulse, ji.Model, ji.Measures):
        methods = inspect.getmembers(cls, inspect.isfunction)
        found |= {f"{cls.__name__}.{k}": method for k, method in methods if k in members(cls)}
    return {name: arguments(function) for name, function in found.items()}


def classes():
    plain = lambda value: inspect.isclass(value) and not issubclass(value, Exception)
    return {name: members(value) for name, value in public().items() if plain(value)}


def flags(name):
    """The long options in a command's help."""
    lines = command(name, "--help")[1].split("Options:")[1].splitlines()
    return sorted(
        flag
        for line in lines
        if (names := re.match(r"  (--[\w-]+(?:, --[\w-]+)*)", line))
        for flag in names[1].split(", ")
    )


def key_paths(value, path=""):
    if isinstance(value, list):
        return set().union(*(key_paths(item, path + "[]") for item in value))
    if not isinstance(value, dict):
        return {path}
    return set().union({path}, *(key_paths(item, f"{path}.{key}") for key, item in value.items()))


def keys(run):
    """The path of every key that a run prints. It may write in the working folder."""
    return sorted(key_paths(json.loads(command(*shlex.split(RUNS[run]), "--json")[1])) - {""})


if __name__ == "__main__":
    names = {line.split()[0] for line in RUNS.values()}
    interface = {
        "functions": functions(),
        "classes": classes(),
        "flags": {name: flags(name) for name in sorted(names)},
        "keys": {run: keys(run) for run in RUNS},
    }
    print(json.dumps(interface))
