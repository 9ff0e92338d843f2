"""The audit itself: its simulator against closed forms, and that its judges can fail."""

import itertools
import json
import tomllib

import numpy as np
import pytest

import jaximp as ji
from experiments.audit import flows, generate, judges, long_run, random_paths, run
from experiments.audit.ask import ask
from experiments.audit.cases import as_toml, cases_in
from experiments.audit.formulas import Model
from experiments.audit.shrink import shrink
from experiments.audit.simulator import Simulator
from tests.helpers import DATA, ROOT, close, hitting, within_errors

KNOWN = ROOT / "experiments" / "audit" / "known"
HARVESTED = {
    "state": {"x": 0.3},
    "parameters": {"h": 0.6, "p": 0.4},
    "equations": {"x": "x*(1 - x)"},
    "impulse": [{"when": "x >= h", "jump": {"x": "(1 - p)*x"}}],
}


def test_every_pair_of_features_meets():
    families = [generate.features_of(family) for family in range(200, 233)]
    for pair in itertools.combinations(generate.FEATURES, 2):
        assert any(set(pair) <= features for features in families), pair


def test_a_random_model_is_a_model_file_and_its_family_shares_its_equations(tmp_path):
    for seed in range(0, 330, 30):
        (tables, _), (other, _) = (cases_in(generate.generate(seed + i))[0] for i in (0, 1))
        (tmp_path / "m.toml").write_text(as_toml(tables))
        assert list(ji.load(tmp_path / "m.toml").states) == list(tables["state"])
        assert tables["equations"] == other["equations"] and tables["state"] != other["state"]


def test_the_simulator_finds_a_harvest_cycle_and_slides_on_a_switch():
    close(long_run.fate(Simulator(Model(HARVESTED), 1)).orbit.period, np.log(8 / 3), rtol=1e-9)
    held = HARVESTED | {"equations": {"x": "x*(1 - x) - if(x > h, 2, 0)*x"}, "impulse": []}
    path, arrival = Simulator(Model(held), 1).run([0.3], 0, 5), np.log(3.5)
    close([*path.y, *path.integral], [0.6, np.log(0.7 / 0.4) + 0.6 * (5 - arrival)], rtol=1e-8)


def test_the_simulator_sees_a_crossing_that_is_shorter_than_its_step():
    # x = sin(t), which is above h for a time of 3e-4.
    swing = HARVESTED | {"state": {"x": 0.5, "v": 0.75**0.5}, "equations": {"x": "v", "v": "-x"}}
    path = Simulator(Model(swing).at(h=1 - 1e-8), 1).run([0, 1], 0, 2)
    close([jump.t for jump in path.jumps], [np.arcsin(1 - 1e-8)], atol=1e-6)


def test_cycles_that_share_one_state_are_not_alike():
    # A stock that halves in each period is restocked to 1 if a check finds it below the level.
    check = {"every": 1, "only_if": "x < level", "jump": {"x": "1"}}
    tables = {"state": {"x": 1}, "parameters": {"level": 0.3}, "impulse": [check]}
    simulator = Simulator(Model(tables | {"equations": {"x": "-log(2)*x"}}), 1)
    y, size = np.array([0.5**long_run.PHASE]), np.ones(1)
    at = lambda level: long_run.cycle_near(simulator.at(level=level), y, 2, size)
    assert judges.is_alike(at(0.3), at(0.4), size) and not judges.is_alike(at(0.3), at(0.6), size)


def test_the_small_steps_give_a_falling_stock_its_risk():
    tables = {"state": {"x": 1}, "equations": {"x": "0.5*x"}, "noise": {"x": "0.6*x"}}
    ends = random_paths.follow(Model(tables | {"impulse": []}), 2, "x <= 0.5", 20_000, 200)
    within_errors(np.isfinite(ends.time).mean(), hitting(np.log(2), 0.32, 0.6, 2), 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file, lie",
    [
        ("restock.toml", {"probability": 0.075}),
        ("sterile.toml", {"reached": True}),
        ("sterile.toml", {"value": 0.0011}),
    ],
)
def test_a_true_answer_is_right_and_a_false_one_wrong(file, lie):
    ((tables, question),) = cases_in(KNOWN / file)
    assert judges.judge(tables, question)[0] == "right"
    assert judges.judge(tables, question, lambda *case: ask(*case) | lie)[0] == "wrong"


@pytest.mark.slow
def test_the_judge_of_plans_finds_a_wrong_value_and_a_better_neighbour():
    clock = [{"every": 1, "jump": {"x": "(1 - p)*x"}}]
    tables = HARVESTED | {"parameters": {"p": 0.4, "price": 0.01, "left": 0.2}, "impulse": clock}
    question = {"command": "optimize", "until": 3.5, "vary": ["p=0:0.9"], "each": "p"}
    question |= {"maximize": "removed(x) - price*impulses", "require": ["x >= left"]}
    verdict = lambda ask: judges.judge(tables, question, ask)
    assert verdict(ask)[0] == "right"
    assert "the objective" in verdict(lambda *case: ask(*case) | {"value": 0.5})[1]
    narrower = lambda tables, question: ask(tables, question | {"vary": ["p=0:0.3"]})
    assert "earns" in verdict(narrower)[1]


def test_a_failure_shrinks_to_what_causes_it():
    tables, question = cases_in(generate.generate(0))[0]
    fails = lambda tables, _: any("only_if" in each for each in tables["impulse"])
    small = shrink(tables, question, fails)
    assert len(as_toml(small)) < len(as_toml(tables)) / 2
    assert (list(small["state"]), len(small["impulse"])) == (["x"], 1)


def test_the_audit_resumes_after_a_line_that_was_cut_short(tmp_path, monkeypatch):
    asked, log = [], tmp_path / "verdicts.jsonl"
    monkeypatch.setattr(run, "judge", lambda _, question: asked.append(question) or ("right", ""))
    log.write_text(json.dumps({"seed": 0, "command": "cycle"}) + '\n{"seed": 1, "comm')
    run.audit_seeds([0, 1], ["cycle"], log)
    assert len(asked) == 1 and run.saved(log).keys() == {(0, "cycle"), (1, "cycle")}


def test_the_flows_of_the_audit_find_a_circle_and_its_exponent():
    # Round (2, 2), since the audit's states are populations, and so are positive.
    growth = "(1 - (x - 2)^2 - (y - 2)^2)"
    rates = {"x": f"(x - 2)*{growth} - 2*(y - 2)", "y": f"(y - 2)*{growth} + 2*(x - 2)"}
    simulator = Simulator(
        Model({"state": {"x": 2.5, "y": 2.1}, "equations": rates, "impulse": []}), 0.1
    )
    found = flows.settle(simulator, simulator.model.start, np.ones(2))
    close([found.period, flows.leading(simulator, found, np.ones(2))], [np.pi, -2], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file, question, lie",
    [
        ("rivals", {"command": "invasion"}, {"permanent": False}),
        ("quota", {"command": "cycle"}, {"reached": False}),
        ("quota", {"command": "attractor"}, {"state": {"x": 11.27}}),
        (
            "sterile",
            {"command": "optimize", "minimize": "b", "vary": "b=0.001:0.1", "from-start": True}
            | {"require": ["mean(w) <= 0.01"]},
            {"parameters": {"b": 0.02}},
        ),
    ],
)
def test_the_judges_of_regimes_and_invasion_can_fail(file, question, lie):
    tables = {"impulse": []} | tomllib.loads((DATA / "cases" / f"{file}.toml").read_text())
    assert judges.judge(tables, question)[0] in ("right", "unchecked")
    assert judges.judge(tables, question, lambda *case: ask(*case) | lie)[0] == "wrong"
