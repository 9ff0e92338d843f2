"""The live page: its answers through Flask's test client, and the whole in a real browser."""

import shlex
import socket

import numpy as np
import pytest

import jaximp as ji
from experiments.browser import chromium, move, opened, served
from jaximp.cli.explore.limits import limits_of
from jaximp.cli.explore.server import make_app
from jaximp.cli.explore.views import Explorer
from jaximp.cli.job import Job
from tests.helpers import DATA, REFERENCE, answer, close, command

LOGISTIC = {"parameters": [0.6, 0.4], "start": [0.3], "until": [5], "plane": [0, 0], "slider": [0]}


def client_of(name):
    return make_app(Explorer(Job(ji.load(name), {}), {}), limits_of).test_client()


@pytest.fixture(scope="module")
def client():
    return client_of(DATA / "logistic.toml")


def test_a_view_gives_the_cycle_and_the_command_that_repeats_it(client):
    view = client.post("/view", json=LOGISTIC | {"parameters": [0.5, 0.5]}).json
    assert f"stable cycle of order 1, with period {np.log(3):.6g}." in view["verdict"]
    close(max(view["series"][0]["y"]), 0.5, rtol=1e-9)
    close(answer(*shlex.split(view["command"])[1:])["period"], np.log(3), rtol=1e-9)
    resting = client.post("/view", json=LOGISTIC | {"parameters": [1.5, 0.5]}).json
    assert resting["verdict"] == "The path comes to rest, at x = 1."


def test_the_saved_model_and_figure_are_those_of_the_view(client, tmp_path):
    sent = LOGISTIC | {"parameters": [0.5, 0.25], "start": [0.1]}
    (tmp_path / "m.toml").write_bytes(client.post("/model.toml", json=sent).data)
    saved = ji.load(tmp_path / "m.toml")
    assert saved.parameters == {"h": 0.5, "p": 0.25} and saved.start.tolist() == [0.1]
    assert client.post("/figure.png", json=sent).data.startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": ["0.5", 0.4]},
        {"parameters": [True, 0.4]},
        {"parameters": [float("nan"), 0.4]},
        {"parameters": [10**400, 0.4]},
        {"parameters": [0.5]},
        {"parameters": {"h": 0.5, "p": 0.4}},
        {"start": [[0.3]]},
        {"start": None},
        {"until": [0]},
        {"plane": [0, 1]},
        {"slider": [0.5]},
    ],
)
def test_only_numbers_are_accepted(client, change):
    for route in "/view", "/limits", "/model.toml", "/figure.png":
        response = client.post(route, json=LOGISTIC | change)
        assert response.status_code == 400 and "must" in response.json["error"]


def test_other_sites_are_refused(client):
    assert client.get("/model").status_code == 200
    assert client.get("/model", headers={"Host": "example.invalid"}).status_code == 400
    assert client.post("/view", data="{}", content_type="text/plain").status_code == 415
    assert "default-src 'self'" in client.get("/model").headers["Content-Security-Policy"]


def test_a_port_in_use_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, err = command("explore", "pei-wang", "--port", taken.getsockname()[1])
    assert code == 2 and "Choose another" in err


@pytest.mark.slow
def test_rest_under_a_clock_is_not_also_called_a_cycle(tmp_path):
    (file := tmp_path / "m.toml").write_text(
        'state = {x = 0.3}\nparameters = {K = 2, Q = 0.1}\nequations = {x = "x*(1 - x/K)"}\n'
        'impulse = [{every = 1, jump = {x = "x - Q"}}]'
    )
    view = client_of(file).post("/view", json=LOGISTIC | {"parameters": [2, 0]}).json
    assert view["verdict"] == "The path comes to rest, at x = 2."


@pytest.mark.slow
@pytest.mark.skipif(not chromium(), reason="needs Chromium on the path, or in $CHROMIUM")
def test_in_a_browser_the_limits_follow_the_slider_into_another_regime(tmp_path):
    # A consumer invades at K = 1/2, and its equilibrium starts to oscillate at K = 2.
    (file := tmp_path / "m.toml").write_text(
        "state = {x = 0.4, y = 0.5}\nparameters = {K = 1}\n"
        'equations = {x = "x*(1 - x/K) - x*y/(1 + x)", y = "y*(3*x/(1 + x) - 1)"}'
    )
    with served(file) as address, opened(address) as page:
        move(page, "K", 1.5)
        page.locator("#limits", has_text="Limit above: 2 (hopf)").wait_for()
        move(page, "K", 3)
        page.locator("#limits", has_text="From K = 3. Limit below: 2 (hopf)").wait_for()


@pytest.mark.slow
def test_a_model_with_no_long_run_shows_its_path():
    client = client_of(DATA / "cases" / "doses.toml")
    model = client.get("/model").json
    values = lambda key: [each["value"] for each in model[key]]
    sent = LOGISTIC | {"parameters": values("parameters"), "start": values("states")}
    view = client.post("/view", json=sent).json
    assert "list of dates" in view["verdict"] and view["command"].startswith("jaximp simulate")
    assert view["series"][0]["x"][-1] == 5


@pytest.mark.slow
@pytest.mark.skipif(not chromium(), reason="needs Chromium on the path, or in $CHROMIUM")
def test_in_a_browser_a_slider_redraws_the_cycle_and_shows_the_collapse(tmp_path):
    name = "<b>Pests</b> <img src=x onerror=alert(1)>"
    (file := tmp_path / "m.toml").write_text(f'extends = "xiao-dai-holling1"\nname = "{name}"')
    cycle = "document.getElementById('plane').data.find((x) => x.name == 'stable cycle')?.x[0]"
    with served(file) as address, opened(address) as page:
        asked, errors = [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", errors.append)
        page.reload()
        page.locator("#command:not(:empty)").wait_for()
        assert address.startswith("http://127.0.0.1:") and page.inner_text("h1") == name
        for p in 0.05, 0.758:
            known = REFERENCE[f"xiao-dai/holling1/p={p}"]["values"]
            move(page, "p", p)
            assert f"period {known['period']:.6g}" in page.inner_text("#verdict")
            close(page.evaluate(cycle), known["post"][0], rtol=1e-8)
        page.locator("#limits", has_text="0.75871643 (heteroclinic)").wait_for()
        left = page.locator(".marks i").evaluate("(mark) => parseFloat(mark.style.left)")
        close(left, 75.8716, atol=1e-3)
        move(page, "p", 0.76)
        assert page.inner_text("#verdict").startswith("Collapse") and page.evaluate(cycle) is None

        move(page, "p", 0.7)
        saddle = page.locator("#plane .point").nth(2).bounding_box()
        page.mouse.click(saddle["x"] + saddle["width"] / 2, saddle["y"] + saddle["height"] / 2 - 40)
        page.locator("#command", has_text="--set x=").wait_for()
        # Just above the saddle at (0.2, 0) the prey dies out, though the cycle is still there.
        assert "Collapse" in (text := page.inner_text("#verdict")) and "stable cycle" in text
        with page.expect_download() as download:
            page.click("#save-model")
        download.value.save_as(tmp_path / "saved.toml")
        close(ji.load(tmp_path / "saved.toml").start, [0.2, 0.013], atol=0.004)
    assert not errors and all(address[:-1] in each or each.startswith("data:") for each in asked)
