"""Every example that Debian's `xppaut` package installs, beside XPPAUT's own answer.

    apt-get install xppaut
    python experiments/xppaut.py [FOLDER]

Each file is either refused, or followed over a short span by both. XPPAUT runs a copy with tight
options added, by the classical Runge-Kutta rule at a short step, and writes single precision. The
exit code is 1 if any differs.
"""

import collections
import gzip
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jaximp as ji

jax.config.update("jax_enable_x64", True)

# The span for a smooth model, and for one with impulses, which must have time to fire.
SPAN, SPAN_WITH_IMPULSES = 1.0, 150.0
STEPS = 200_000
LOOKS = 10
# XPPAUT does not locate a switch, so its error there is of the order of its step.
AGREEMENT, WITH_SWITCHES = 2e-6, 1e-4


def by_xppaut(text, folder, span, states):
    """The states at equal intervals. It may leave out the last."""
    body = re.split(r"(?im)^\s*d(?:one)?\s*$", text)[0]
    # These would change which files and columns it writes.
    body = re.sub(r"(?im)^\s*(only .*|set [^}]*\})", "", body)
    options = f"meth=rk4,total={span},dt={span / STEPS},nout={STEPS // LOOKS},njmp={STEPS // LOOKS}"
    (folder / "peer.ode").write_text(
        f"{body}\n@ {options}\n@ bound=1e30,trans=-1\ndone\n", "latin-1"
    )
    line = ["xppaut", "peer.ode", "-silent"]
    subprocess.run(line, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL, timeout=300)
    rows = np.loadtxt(folder / "output.dat", ndmin=2)[: LOOKS + 1]
    assert len(rows) >= LOOKS, "XPPAUT stopped early"
    return rows[:, 1 : 1 + states]


def verdict(text, folder):
    """One word or phrase, and the details."""
    (folder / "model.ode").write_text(text, "latin-1")
    try:
        model = ji.load(folder / "model.ode")
    except ji.ModelError as error:
        cause = str(error).partition("model.ode: ")[2]
        lacking = re.search(r"jaximp has no ([^.]*)", cause)
        return f"refused: {lacking[1] if lacking else 'a mistake in the file'}", cause
    span = SPAN_WITH_IMPULSES if model.system.impulses else SPAN
    problem = model.system, model.start, model.parameters
    times = span / LOOKS * np.arange(LOOKS + 1)
    try:
        path = ji.simulate(*problem, span, times=np.minimum(times, span), throw=False)
    except ValueError as error:
        if "switches, and the limit" not in str(error):
            raise
        return "loads, but is refused for too many switches", str(error)
    theirs = by_xppaut(text, folder, span, len(model.states))
    gaps = np.asarray(path.at_times)[: len(theirs)] - theirs
    if re.search(r"(?i)fold=", text):
        gaps = (gaps + np.pi) % (2 * np.pi) - np.pi
    error = np.max(abs(gaps) / np.maximum(abs(theirs).max(axis=0), 1e-6))
    is_rough = re.search(r"(?i)heav|if ?\(|global", text)
    agrees = error < (WITH_SWITCHES if is_rough else AGREEMENT)
    details = f"{error:.0e}, {len(path.impulse_times)} impulses, {ji.status_name(path.status)}"
    return "agrees" if agrees else "DIFFERS", details


def main(root="/usr/share/doc/xppaut"):
    warnings.simplefilter("ignore", ji.Doubt)
    tally = collections.Counter()
    for path in sorted([*Path(root).rglob("*.ode"), *Path(root).rglob("*.ode.gz")]):
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        with tempfile.TemporaryDirectory() as folder:
            word, details = verdict(data.decode("latin-1"), Path(folder))
        tally[word] += 1
        print(f"{path.name}: {word} ({details})", flush=True)
    print("\n| outcome | files |\n|---|---|")
    for word, count in tally.most_common():
        print(f"| {word} | {count} |")
    return int(not tally or "DIFFERS" in tally)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
