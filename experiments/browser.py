"""`jaximp explore` in a real browser, for the tests and the benchmark.

python experiments/browser.py             times a slider's move
python experiments/browser.py FILE.png    saves the manual's picture of the page
"""

import contextlib
import os
import re
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

MODELS = Path(__file__).resolve().parent / "models"
# From the slider's event until the frame after the page shows the command for its new value.
_MOVE = """([name, value]) => new Promise((done) => {
  const slider = document.querySelector(`input[type=range][name="${name}"]`);
  const [command, start] = [document.getElementById("command"), performance.now()];
  const watcher = new MutationObserver(() => {
    watcher.disconnect();
    requestAnimationFrame(() => setTimeout(() => done((performance.now() - start) / 1000)));
  });
  watcher.observe(command, { childList: true });
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
})"""


def chromium():
    """The browser in $CHROMIUM or on the path, or None."""
    names = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
    return next(filter(None, map(shutil.which, names)), None)


@contextlib.contextmanager
def served(*arguments):
    """The address of the page. Afterwards the command must stop quietly when it is told to."""
    line = [sys.executable, "-m", "jaximp", "explore", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, text=True, **pipes) as server:
        try:
            address = re.search(r"http://\S+", server.stdout.readline())
            assert address, server.stderr.read()
            yield address[0]
            server.terminate()
            said = "".join(server.communicate(timeout=60))
            assert not said and server.returncode == 0, said
        finally:
            server.kill()


@contextlib.contextmanager
def opened(address):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium())
        page = browser.new_page(viewport={"width": 1400, "height": 860})
        page.set_default_timeout(120_000)
        page.goto(address)
        page.locator("#command:not(:empty)").wait_for()
        yield page
        browser.close()


def move(page, name, value):
    """Move a slider, and give the seconds until the page is redrawn."""
    return page.evaluate(_MOVE, [name, value])


def sliders():
    print("\n### A slider's move, in seconds\n\n| model | median | slowest of 19 |\n|---|---|---|")
    models = {"Xiao-Dai": "xiao-dai-holling1"}
    models |= {name: MODELS / f"{name}.toml" for name in ("cod", "grazers")}
    for title, model in models.items():
        with served(model) as address, opened(address) as page:
            values = [step / 20 for step in range(1, 20)]
            # The first pass compiles what a collapse needs, and finds the limits.
            for value in values:
                move(page, "p", value)
            page.locator("#limits", has_text=re.compile("Limit|No ")).wait_for()
            times = [move(page, "p", value) for value in values]
        print(f"| {title} | {statistics.median(times):.2f} | {max(times):.2f} |", flush=True)


def picture(file):
    with served("xiao-dai-holling1") as address, opened(address) as page:
        move(page, "p", 0.7)
        page.locator("#limits", has_text="Limit above").wait_for()
        page.screenshot(path=file, clip={"x": 0, "y": 0, "width": 1400, "height": 705})


if __name__ == "__main__":
    picture(*sys.argv[1:]) if sys.argv[1:] else sliders()
