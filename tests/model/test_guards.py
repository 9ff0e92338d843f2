"""Conditions of several parts after `when`."""

import numpy as np
import pytest

from tests.helpers import DATA, answer, close, scipy_return


def firings(tmp_path, when, code=0):
    model = tmp_path / "m.toml"
    model.write_text(f"""
        state = {{ x = 0, y = 0 }}
        equations = {{ x = 1, y = "1e-6*cos(t)" }}
        impulse = [{{ when = "{when}", jump = {{}} }}]
    """)
    return answer("simulate", model, "--until=10", code=code)


def test_an_impulse_fires_as_the_last_part_of_its_condition_comes_true(tmp_path):
    # With y = sin(t)/1e6, first x comes last and then y does.
    found = firings(tmp_path, "1 <= x <= 9 and y >= 0.5e-6")["impulses"]
    close([each["time"] for each in found], [1, 2 * np.pi + np.pi / 6], rtol=1e-6)


@pytest.mark.parametrize(
    "when, remedy", [("x >= 1 or y >= 1", "two impulses"), ("x == 1 and y >= 0", "only_if")]
)
def test_what_is_not_located_is_refused_with_a_true_remedy(tmp_path, when, remedy):
    assert remedy in firings(tmp_path, when, code=2)["message"]


@pytest.mark.slow
def test_a_fermentor_that_is_refilled_once_both_nutrients_are_low():
    def field(y):
        growth = min(0.4 * y[0] / (0.25 + y[0]), 0.5 * y[1] / (0.6 + y[1]))
        return np.array([-growth / 0.7, -growth / 0.8, growth - 0.05]) * y[2]

    y = np.array([0.8, 0.8, 0.3])
    for _ in range(60):
        period, y = scipy_return(field, lambda y: max(y[0] - 0.3, y[1] - 0.45), y, -1)
        y = 0.6 * y + [0.4, 0.4, 0]
    close(answer("cycle", DATA / "cases" / "fermentor.toml")["period"], period, rtol=1e-9)
