"""A seeded random model, with the questions to ask of it, as the tables of a study.

Ten seeds in a row share their equations, and so their compiled code. They differ in every value and
in the units. Each such family is made to hold two pairs of features, in turn, so that within any 33
families in a row every pair meets.
"""

import itertools

import numpy as np

FAMILY = 10
FEATURES = (
    *("threshold", "clock", "dates", "only_if", "cascade", "switch", "forcing", "noise"),
    *("bistable", "slow", "and", "several states"),
)
PAIRS = list(itertools.combinations(FEATURES, 2))


def features_of(family):
    random = np.random.default_rng([family, 0])
    turn = family % (len(PAIRS) // 2)
    chosen = {*PAIRS[turn], *PAIRS[-1 - turn]}
    chosen |= {each for each in FEATURES if random.random() < 0.1}
    if "and" in chosen:
        chosen |= {"threshold", "several states"}
    if not chosen & {"threshold", "clock"}:
        chosen.add(str(random.choice(["threshold", "clock"])))
    if random.random() < 0.4:
        chosen.add("several states")
    # With one state, a threshold has nothing else for a condition to read.
    if "only_if" in chosen and "several states" not in chosen:
        chosen.add("clock")
    return chosen


class Draft:
    """A model as it is built. `form` decides its equations, and `random` its numbers."""

    def __init__(self, seed):
        self.features = features_of(seed // FAMILY)
        self.form = np.random.default_rng([seed // FAMILY, 1])
        self.random = np.random.default_rng([seed, 2])
        self.states = "xyzv"[: self.form.integers(2, 5) if self.has("several states") else 1]
        self.units = {name: 10.0 ** self.random.integers(-4, 7) for name in "xyzv"}
        self.units["t"] = 10.0 ** self.random.integers(-3, 4)
        # Small and frequent jumps make a transient last for hundreds of them.
        self.small = 0.08 if self.has("slow") else 1.0
        self.tables = {"state": {}, "parameters": {}, "equations": {}, "impulse": []}

    def has(self, feature):
        return feature in self.features

    def either(self):
        return self.form.random() < 0.5

    def draw(self, low, high, times="", over=""):
        """A number between these, in the product of the units `times` over that of `over`."""
        unit = lambda names: np.prod([self.units[name] for name in names])
        return float(f"{self.random.uniform(low, high) * unit(times) / unit(over):.6g}")

    def parameter(self, name, *how, **units):
        self.tables["parameters"][name] = self.draw(*how, **units)

    def state(self, name, low, high, equation):
        self.tables["state"][name] = self.draw(low, high, name)
        self.tables["equations"][name] = equation

    def add_loss(self, term):
        self.tables["equations"]["x"] += f" - {term}"


def add_stock(draft):
    growth = "r*x*(1 - x/K)"
    draft.parameter("r", *((2, 5) if draft.has("bistable") else (0.6, 1.6)), over="t")
    draft.parameter("K", 0.9, 1.1, "x")
    if draft.has("bistable"):
        draft.parameter("A", 0.05, 0.25, "x")
        growth += "*(x - A)/K"
    if draft.has("forcing"):
        draft.parameter("f", 0.2, 0.9)
        growth += "*(1 + f*sin(2*pi*t/T))"
        draft.tables["period"] = "T"
    draft.state("x", 0.2, 0.55 if draft.has("threshold") else 1.0, growth)


def add_others(draft):
    """A predator, a pesticide and a competitor."""
    if "y" in draft.states:
        draft.parameter("a", 0.3, 1.0, "x", "yt")
        draft.parameter("w", 0.3, 1.0, "x")
        draft.parameter("b", 0.5, 1.5, over="t")
        draft.parameter("d", 0.3, 0.6, over="t")
        draft.parameter("c", 0.1, 1.0, over="yt")
        draft.state("y", 0.02, 0.2, "b*x*y/(x + w) - d*y - c*y^2")
        draft.add_loss("a*x*y/(x + w)")
    if "z" in draft.states:
        draft.parameter("k", 0.1, 0.5, over="zt")
        draft.parameter("m", 0.5, 3, over="t")
        draft.parameter("u", 0.1 * draft.small, 0.6 * draft.small, "z")
        draft.state("z", 0.01, 0.2, "-m*z")
        draft.add_loss("k*x*z")
    if "v" in draft.states:
        draft.parameter("e", 0.05, 0.3, over="vt")
        draft.parameter("s", 0.3, 1, over="t")
        draft.parameter("L", 0.5, 1, "v")
        draft.state("v", 0.01, 0.5, "s*v*(1 - v/L - 1.4*x/K)")
        draft.add_loss("e*x*v")


def add_switch(draft):
    draft.parameter("E", 0.05, 0.5, over="t")
    if draft.has("forcing") and draft.either():
        draft.parameter("G", -0.5, 0.95)
        draft.add_loss("if(cos(2*pi*t/T) > G, E, 0)*x")
    else:
        draft.parameter("G", 0.3, 0.7, "x")
        draft.add_loss("if(x > G, E, 0)*x")


def treatment(draft):
    """The jump whose size `p` the questions vary."""
    draft.parameter("p", 0.15 * draft.small, 0.6 * draft.small)
    jump = {"x": "(1 - p)*x"}
    if "y" in draft.states:
        draft.parameter("tau", 0.01 * draft.small, 0.12 * draft.small, "y")
        jump["y"] = "y + tau" if draft.form.random() < 0.7 else "y*(1 + tau*c/d)"
    return jump | ({"z": "z + u"} if "z" in draft.states else {})


def add_impulses(draft):
    impulses = draft.tables["impulse"]
    if draft.has("clock") or draft.has("forcing"):
        short = draft.small if draft.has("clock") else 1
        draft.parameter("T", 0.8 * short, 3 * short, "t")
    if draft.has("threshold"):
        draft.parameter("h", 0.56, 0.75, "x")
        impulses.append({"when": "x >= h", "jump": treatment(draft)})
    if draft.has("and"):
        draft.parameter("H", 0.05, 0.3, "y")
        impulses[0]["when"] += " and y <= H"
    if draft.has("clock"):
        jump = {"x": "(1 - q)*x"} if impulses else treatment(draft)
        if impulses:
            draft.parameter("q", 0.02 * draft.small, 0.2 * draft.small)
        impulses.append(
            {"every": "T", "jump": jump} | ({"first": "0.3*T"} if draft.either() else {})
        )
    if draft.has("only_if"):
        watched = "x" if draft.has("clock") else "y"
        draft.parameter("g", *((0.4, 0.7) if watched == "x" else (0.15, 0.5)), watched)
        impulses[-1]["only_if"] = "x > g" if watched == "x" else "y < g"
    if draft.has("cascade"):
        draft.parameter("l", 0.25, 0.42, "x")
        draft.parameter("R", 0.03, 0.12, "x")
        impulses.append({"when": "x <= l", "after_jump": True, "jump": {"x": "l + R"}})
    if draft.has("dates"):
        draft.parameter("t1", 0.5 * draft.small, 4 * draft.small, "t")
        dates = ["t1", "2.3*t1", *["0"] * draft.either()]
        impulses.append({"at": dates, "jump": {"x": "0.8*x"}})


def add_noise(draft):
    noise = draft.tables["noise"] = {}
    for name in draft.states[: 1 + draft.either()]:
        is_demographic = draft.either()
        variance = draft.draw(0.005, 0.08, name * is_demographic, "t")
        draft.tables["parameters"][f"s{name}"] = float(f"{variance**0.5:.6g}")
        noise[name] = f"s{name}*sqrt({name})" if is_demographic else f"s{name}*{name}"


def risk_question(draft):
    values, start = draft.tables["parameters"], draft.tables["state"]["x"]
    level = min(0.35 * draft.units["x"], start) * draft.draw(0.4, 0.95)
    if draft.has("cascade") and values["l"] < start:
        # Around the level at which the stock is refilled.
        level = min(values["l"] * draft.draw(0.97, 1.02), 0.98 * start)
    values["low"] = 0.0 if draft.random.random() < 0.15 else float(f"{level:.6g}")
    until = draft.draw(4, 8, "t")
    return {"command": "risk", "until": until, "collapse": "x <= low", "report": ["removed(x)"]}


def optimize_question(draft, vary):
    if draft.has("bistable") and draft.has("clock"):
        draft.parameter("most", 0.01, 0.5, "x")
        goal = {"minimize": "p", "require": ["mean(x) <= most"]}
    else:
        draft.parameter("cost", 0.002 * draft.small**2, 0.03 * draft.small**2, "x")
        goal = {"maximize": "(removed(x) - cost*impulses)/period"}
    return {"command": "optimize", "vary": vary, **goal}


def plan_question(draft, vary, until):
    """Each harvest has its own size, and the stock must end above a level."""
    draft.parameter("price", 0.002 * draft.small**2, 0.03 * draft.small**2, "x")
    draft.parameter("left", 0.1, 0.4, "x")
    level = [f"h={0.56 * draft.units['x']:g}:{0.8 * draft.units['x']:g}"] * draft.has("threshold")
    goal = {"maximize": "removed(x) - price*impulses", "require": ["x >= left"]}
    return {"command": "optimize", "until": until, "vary": [vary, *level], "each": "p", **goal}


def generate(seed):
    draft = Draft(seed)
    add_stock(draft)
    add_others(draft)
    if draft.has("switch"):
        add_switch(draft)
    add_impulses(draft)
    if draft.has("noise"):
        add_noise(draft)
    until = draft.draw(10, 25, "t") * draft.small**0.5
    vary = f"p={0.02 * draft.small:g}:{0.9 * draft.small:g}"
    names = [name for name in ("r", "p", "h", "T", "t1", "G") if name in draft.tables["parameters"]]
    questions = [
        {"command": "simulate", "until": until},
        {"command": "gradient", "until": until / 2, "vary": names},
        {"command": "attractor"},
        {"command": "cycle"},
        {"command": "limits", "vary": vary},
        optimize_question(draft, vary),
        *([risk_question(draft)] if draft.has("noise") else []),
        plan_question(draft, vary, until / 2),
        *([] if draft.has("switch") else [{"command": "cycle", "prove": True}]),
    ]
    return draft.tables | {"analysis": questions}
