"""The ranges in which parameters make sense."""

import numpy as np
import pytest

import jaximp as ji
from tests.helpers import DATA, ROOT, answer, close


def ranged(tmp_path, text):
    path = tmp_path / "ranged.toml"
    path.write_text(f"extends = '{DATA / 'cases' / 'quota.toml'}'\n[range]\n{text}\n", "utf-8")
    return path


@pytest.mark.parametrize(
    "text, ends",
    [
        ('"0:20"', (0, 20)),
        ('" 1/2 : "', (0.5, np.inf)),
        ('"-inf:9"', (-np.inf, 9)),
        ("[0, inf]", (0, np.inf)),
    ],
)
def test_the_forms_of_a_range(tmp_path, text, ends):
    assert dict(ji.load(ranged(tmp_path, f"C = {text}")).system.ranges) == {"C": ends}


@pytest.mark.parametrize(
    "text, cause",
    [('C = "9:1"', "lower end first"), ("C = 3", "expected a range"), ('D = "0:1"', "D")],
)
def test_a_malformed_range_is_refused(tmp_path, text, cause):
    with pytest.raises(ji.ModelError, match=cause):
        ji.load(ranged(tmp_path, text))


def test_searches_keep_inside_a_range(tmp_path):
    model = ranged(tmp_path, 'C = "2:10"')
    limits = answer("limits", model, "--vary", "C")["limits"]["C"]
    assert [limits[side]["kind"] for side in ("below", "above")] == ["range", "range"]
    close([limits[side]["value"] for side in ("below", "above")], [2, 10], 1e-12)
    for vary, warns in (("C", ()), ("C=0:20", "only from 2 to 10")):
        values = answer("continue", model, "--vary", vary, warns=warns)["branches"][0]["values"]
        close([values[0], values[-1]], [2, 10], 1e-12)


def test_a_value_outside_its_range_is_used_with_a_warning(tmp_path):
    flags = "--set", "C=11", "--vary", "C"
    found = answer("limits", ranged(tmp_path, 'C = "2:10"'), *flags, warns="outside its range")
    close(found["limits"]["C"]["above"]["value"], 12.5, 1e-8)


@pytest.mark.slow
def test_the_demo_searches_no_negative_harvest_and_no_cost():
    limits = answer("limits", ROOT / "configs" / "demo.toml")["limits"]
    assert "cost" not in limits and limits["p"]["below"]["value"] >= 0
