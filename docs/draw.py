"""Draws the figures of the manual again, by the commands in its pages."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from jaximp.cli.main import main

DOCS = Path(__file__).resolve().parent


def draw(page):
    text = page.read_text("utf-8")
    shutil.copytree(DOCS.parent / "configs", "configs")
    for content, name in re.findall(
        r"^```(?:toml|text)\n(# (.*?)\n.*?)^```", text, re.DOTALL | re.MULTILINE
    ):
        Path(name).write_text(content, "utf-8")
    for line in re.findall(r"^\$ jaximp (.*)", text, re.MULTILINE):
        if main(shlex.split(line)):
            raise SystemExit(f"jaximp {line} failed.")
    for name in re.findall(r"\(figures/(.*?)\)", text):
        shutil.copy(name, DOCS / "figures")


if __name__ == "__main__":
    for name in (
        "tutorial.md",
        "gallery.md",
        "regimes.md",
        "invasion.md",
        "records.md",
        "plans.md",
    ):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw(DOCS / name)
