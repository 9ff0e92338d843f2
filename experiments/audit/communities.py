"""Seeded random food webs, with questions on regimes with no impulse, invasion and the least
effort.

The families take turns: no impulse, a clock, no impulse, a clock under forcing, and a threshold.
"""

from .generate import FAMILY, Draft, add_stock

# Seeds from here on draw these models.
FIRST_SEED = 1_000_000
CONTROLS = ("none", "clock", "none", "forcing", "threshold")


def add_predator(draft, has_stages):
    """Its births are in proportion to `b`. With little crowding, it makes the stock oscillate."""
    draft.parameter("a", 0.5, 1.5, "x", "yt")
    draft.parameter("w", 0.1, 0.7, "x")
    draft.parameter("b", 0.4, 1.6, over="t")
    draft.parameter("d", 0.3, 0.6, over="t")
    draft.parameter("c", 0.0, 0.15, over="yt")
    births = "b*x*y/(x + w)"
    if has_stages:
        draft.units["z"] = draft.units["y"]
        draft.parameter("m", 1, 4, over="t")
        draft.state("z", 0.02, 0.2, f"{births} - m*z - 0.3*d*z")
    draft.state("y", 0.02, 0.2, f"{'m*z' if has_stages else births} - d*y - c*y^2")
    draft.add_loss("a*x*y/(x + w)")


def add_competitor(draft):
    draft.parameter("e", 0.3, 2.0, over="vt")
    draft.parameter("s", 0.3, 1, over="t")
    draft.parameter("L", 0.5, 1, "v")
    draft.parameter("k", 0.3, 1.6)
    draft.state("v", 0.01, 0.5, "s*v*(1 - v/L - k*x/K)")
    draft.add_loss("e*x*v")


def add_control(draft, control):
    draft.parameter("p", 0.05, 0.4)
    if control == "none":
        draft.parameter("E", 0.8, 1.2, over="t")
        draft.add_loss("p*E*x")
    elif control == "threshold":
        draft.parameter("h", 0.56, 0.75, "x")
        draft.tables["impulse"].append({"when": "x >= h", "jump": {"x": "(1 - p)*x"}})
    else:
        draft.parameter("T", 0.8, 2, "t")
        draft.tables["impulse"].append({"every": "T", "jump": {"x": "(1 - p)*x"}})


def questions(draft, control, absent):
    vary = "p=0.01:0.9"
    asked = [{"command": "invasion", "absent": absent, "births": "b"}, {"command": "invasion"}]
    if control == "none":
        asked += [
            {"command": "attractor"},
            {"command": "cycle"},
            {"command": "limits", "vary": vary},
        ]
        asked += [{"command": "optimize", "maximize": "p*E*mean(x)", "vary": vary}]
    if control != "threshold":
        draft.parameter("most", 0.005, 0.05, "x")
        goal = {"minimize": "p", "require": ["mean(x) <= most"], "from-start": True}
        asked += [{"command": "optimize", "vary": "p=0.01:0.98", **goal}]
    return asked


def generate_community(seed):
    draft, family = Draft(seed), seed // FAMILY
    control = CONTROLS[family % len(CONTROLS)]
    draft.features = {control, *["bistable"] * (family // len(CONTROLS) % 2)}
    add_stock(draft)
    has_stages = draft.either()
    add_predator(draft, has_stages)
    if draft.either():
        add_competitor(draft)
    add_control(draft, control)
    return draft.tables | {"analysis": questions(draft, control, "y,z" if has_stages else "y")}
