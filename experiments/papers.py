"""Compute each numerical claim of the five papers, and write the table in docs/papers.md.

python experiments/papers.py
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaximp as ji

jax.config.update("jax_enable_x64", True)

PAGE = Path(__file__).parent.parent / "docs" / "papers.md"
MARK = "<!-- Everything below is written by experiments/papers.py. -->"


def problem(name, **values):
    model = ji.load(name).with_values(values)
    return model.system, model.start, model.parameters


def number(claim, printed, value):
    """A printed number agrees if the computed one rounds to it, and may also be its truncation."""
    unit, gap = 10.0 ** -len(printed.partition(".")[2]), float(value) - float(printed)
    verdict = (
        "agrees" if abs(gap) <= unit / 2 else "agrees, truncated" if 0 < gap < unit else "differs"
    )
    return claim, printed, f"{float(value):.{max(7, len(printed) - 1)}f}", verdict


def word(claim, printed, computed):
    return claim, printed, computed, "agrees" if computed in printed.split(" or ") else "differs"


def fate(name, **values):
    found = ji.find_attractor(*problem(name, **values), impulses=4000)
    if found.kind == "equilibrium":
        return "rests at ({:.4g}, {:.4g})".format(*(found.y[-1] + 0.0))
    if found.kind == "cycle":
        return "semi-trivial" if abs(found.y[-1, 1]) < 1e-10 else f"order {found.order}"
    return found.kind


def equilibrium(name, near):
    return min(
        ji.find_equilibria(*problem(name)), key=lambda e: np.linalg.norm(e.y - np.array(near))
    )


def special(diagram, kind, order=1):
    return max(b.value for b in diagram.bifurcations if (b.kind, b.order) == (kind, order))


def fate_from_manifold(name, p, delta=0.0):
    """Xiao and Dai give no start. This one is where the unstable manifold of (1, 0) lands."""
    crossing = ji.find_threshold(*problem(name, delta=delta), "p").y_before[0]
    return fate(name, p=p, delta=delta, x=(1 - p) * float(crossing))


def xiao_dai():
    saddles = [e.y for e in ji.find_equilibria(*problem("xiao-dai-holling1")) if e.kind == "saddle"]
    yield word(
        "the saddles", "(0.2, 1), (1, 0)", ", ".join("({:g}, {:g})".format(*y) for y in saddles)
    )
    system, _, args = problem("xiao-dai-holling1")
    sign = ji.rotation_sign(system, [(0, 1), (0, 0.1)], args, "delta")
    yield word(
        "delta turns the field", "clockwise", ("clockwise", "both ways", "anticlockwise")[sign + 1]
    )
    loop, gone = "heteroclinic cycle", "rests at (0, 0)"
    printed = {
        "holling1": (0.758, loop),
        "holling2": (0.746, gone),
        "holling3": (0.766, loop),
        "ivlev": (0.743, gone),
    }
    for figure, (response, (p, turned)) in enumerate(printed.items(), 5):
        name = f"xiao-dai-{response}"
        found = ji.find_threshold(*problem(name), "p")
        at = functools.partial(fate_from_manifold, name)
        yield number(f"{response}: p*", str(p), found.value)
        yield word(f"Fig. {figure}a, p = 0.6", "order 1", at(0.6))
        yield word(f"Fig. {figure}b, p = {p}", loop, at(p))
        yield word(f"Fig. {figure}c, p = {p + 0.001:.3f}", gone, at(p + 0.001))
        yield word(f"Figs. 9-10, delta = 0.022, p = {p}", turned, at(p, delta=0.022))
        yield word("the same at the exact p*", turned, at(float(found.value), delta=0.022))


def ma():
    inner = equilibrium("ma", (0.83, 0.11))
    yield number("x*", "0.8293839", inner.y[0])
    yield number("y*", "0.11239639", inner.y[1])
    yield number("the trace there", "-0.26335886", inner.eigenvalues.real.sum())
    yield word("its kind", "stable node", inner.kind)
    diagram = ji.continue_cycles(*problem("ma", h=0.825, tau=0), "beta", (0, 0.3))
    yield number("beta*", "0.034005226", special(diagram, "transcritical"))
    figures = [
        ("1a", "semi-trivial", 0.825, 0.02, 0),
        ("1b", "order 1", 0.825, 0.05, 0),
        ("2", "order 1", 0.825, 0.13, 0),
        ("3", "order 1", 0.82, 0.11, 0.001),
        ("4", "order 2", 0.82, 0.81, 0.001),
        ("5", "order 4", 0.82, 0.945, 0.001),
        ("6a", "order 1", 0.84, 0.105, 0.001),
        ("6c", "order 2", 0.84, 0.8, 0.001),
    ]
    for figure, printed, h, beta, tau in figures:
        yield word(f"Fig. {figure}, beta = {beta}", printed, fate("ma", h=h, beta=beta, tau=tau))
    for beta in (0.88, 1.02):
        yield word(
            f"h = 0.84 > x*, beta = {beta}", "order 1 or order 2", fate("ma", h=0.84, beta=beta)
        )


def zhang():
    places = {
        "O": ("0", "0"),
        "P": ("0.4", "0"),
        "Q": ("1", "0"),
        "E0": ("0.4611", "0.03293"),
        "E1": ("0.7228", "0.08947"),
    }
    kinds = ("stable node", "unstable node", "saddle", "stable focus or stable node", "saddle")
    for (label, place), kind in zip(places.items(), kinds):
        found = equilibrium("zhang", tuple(map(float, place)))
        if label.startswith("E"):
            yield from (
                number(f"{label}: {name}", *pair) for name, *pair in zip("uv", place, found.y)
            )
        yield word(f"{label}: kind", kind, found.kind)
    args = ji.load("zhang").parameters
    yield (
        "n r",
        "below 2",
        f"{args['n'] * args['r']:g}",
        "agrees" if args["n"] * args["r"] < 2 else "differs",
    )
    diagram = ji.continue_cycles(*problem("zhang"), "q1", (0.2, 0.35))
    yield number("q1*", "0.311", special(diagram, "homoclinic"))
    yield word("the cycle below q1*", "stable", f"flips at {special(diagram, 'flip'):.7f}")
    yield word("Fig. 9, q1 = 0.311", "homoclinic cycle", fate("zhang", q1=0.311))
    yield word("Fig. 10, q1 = 0.25", "order 1", fate("zhang"))
    yield word("Fig. 11, from (0.55, 0.07)", "order 1", fate("zhang", u=0.55, v=0.07))


def pei_wang():
    inner = equilibrium("pei-wang", (0.73, 0.19))
    yield number("x of the equilibrium", "0.73", inner.y[0])
    yield number("its y", "0.19", inner.y[1])
    yield number(
        "q*",
        "0.62",
        special(ji.continue_cycles(*problem("pei-wang"), "q", (0.1, 3)), "transcritical"),
    )
    yield word("Fig. 3a, caption: q = 1.5", "semi-trivial", fate("pei-wang", q=1.5))
    yield word("Fig. 3a, text: q = 2, h = 0.2", "semi-trivial", fate("pei-wang", q=2, h=0.2))
    yield word("Fig. 3b, q = 3", "order 1", fate("pei-wang", q=3))
    for figure, q, printed in (
        (4, 4, "order 1"),
        (5, 17, "order 2"),
        (6, 35, "chaos"),
        (6, 36, "chaos"),
    ):
        for tau in (0, 0.1):
            yield word(
                f"Fig. {figure}, q = {q}, tau = {tau}", printed, fate("pei-wang", q=q, tau=tau)
            )
    diagram = ji.continue_cycles(*problem("pei-wang", q=36), "tau", (0.03, 0.4), max_order=4)
    yield number("Fig. 7b, tau at the flip of order 4", "0.06", special(diagram, "flip", 4))
    yield number("Fig. 7b, tau at the flip of order 2", "0.13", special(diagram, "flip", 2))


def huang_song():
    for figure, name in ((7, "huang-song-1"), (9, "huang-song-2")):
        system, y, args = problem(name)
        end = ji.simulate(ji.System(system.field), y, args, 5000.0).final
        rests = jnp.abs(system.velocity(0.0, end, args)).max() < 1e-8
        yield word(
            f"Fig. {figure}, no control",
            "comes to rest",
            "comes to rest" if rests else "keeps moving",
        )
    table = ji.sweep_cycles(
        *problem("huang-song-1"), {"beta": np.linspace(0.3, 0.99, 24)}, states=("x", "y")
    )
    for label, values in (("period", table.period), ("amplitude", table.y_before - table.y)):
        yield word(
            f"Fig. 8, the {label} with beta",
            "grows",
            "grows" if (np.diff(values) > 0).all() else "varies",
        )
    yield word("Fig. 10, beta = 0.6", "order 1", fate("huang-song-2"))
    yield word("Fig. 11, beta = 0.8", "rests at (15, 0)", fate("huang-song-2", beta=0.8))
    value = float(ji.find_threshold(*problem("huang-song-2"), "beta").value)
    yield (
        "beta*",
        "between 0.6 and 0.8",
        f"{value:.7f}",
        "agrees" if 0.6 < value < 0.8 else "differs",
    )
    turned = fate("huang-song-2", beta=value, delta=1)
    yield word("at beta*, with delta = 1", "order 1", turned)


PAPERS = {
    "Xiao and Dai": xiao_dai,
    "Ma": ma,
    "Zhang, Xu, Wang and Jiang": zhang,
    "Pei and Wang": pei_wang,
    "Huang and Song": huang_song,
}

if __name__ == "__main__":
    lines = [PAGE.read_text(encoding="utf-8").split(MARK)[0] + MARK]
    for title, claims in PAPERS.items():
        lines += [
            "",
            f"### {title}",
            "",
            "| claim | printed | computed | verdict |",
            "|---|---|---|---|",
        ]
        for row in claims():
            lines.append("| " + " | ".join(row).replace("*", r"\*") + " |")
            print(title, lines[-1], flush=True)
    PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")
