"""Running the audit over many seeds, saving each verdict as it comes."""

import collections
import hashlib
import itertools
import json
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import jaximp
from jaximp.cli.processes import collect_garbage_rarely
from jaximp.parallel.progress import progress

from .cases import cases_in, write_case
from .communities import FIRST_SEED, generate_community
from .generate import FAMILY, generate
from .judges import JUDGES, VERDICTS, judge, name_of
from .shrink import shrink


def edition():
    folders = Path(jaximp.__file__).parent, Path(__file__).parent
    files = sorted(path for folder in folders for path in folder.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12]


def cases_of(seed):
    return cases_in(generate(seed) if seed < FIRST_SEED else generate_community(seed))


def saved(log):
    """By seed and command. A line that was cut short is left out."""
    lines = log.read_text().splitlines() if log.exists() else []
    rows = (json.loads(line) for line in lines if line.startswith("{") and line.endswith("}"))
    return {(row["seed"], row["command"]): row for row in rows}


def audit_seeds(seeds, commands, log):
    """Those of one family, which share their compiled code."""
    collect_garbage_rarely()
    done = saved(log)
    for seed in seeds:
        for tables, question in cases_of(seed):
            command = name_of(tables, question)
            if command in commands and (seed, command) not in done:
                began = time.monotonic()
                verdict, note = judge(tables, question)
                row = {"seed": seed, "command": command, "verdict": verdict, "note": note}
                row["seconds"] = round(time.monotonic() - began, 1)
                with log.open("a") as file:
                    # On a line of its own, even after one that was cut short.
                    file.write("\n" + json.dumps(row))
    return len(seeds)


def is_wrong(tables, question):
    try:
        return judge(tables, question)[0] == "wrong"
    except (NameError, KeyError):
        # The smaller model lacks what another part, or the question, reads.
        return False


def save_failure(row, folder, shrinks):
    tables, question = next(x for x in cases_of(row["seed"]) if name_of(*x) == row["command"])
    path = folder / (re.sub(r"\W+", "-", row["command"]) + f"-{row['seed']}.toml")
    write_case(path, tables, question)
    if shrinks:
        write_case(path, shrink(tables, question, is_wrong), question)
    print(f"{path}: {row['note']}")


def print_table(rows):
    print("| command | " + " | ".join(VERDICTS) + " | unanswered share |")
    print("|---" * (2 + len(VERDICTS)) + "|")
    for command in JUDGES:
        counts = collections.Counter(row["verdict"] for row in rows if row["command"] == command)
        if asked := counts.total() - counts["none"]:
            cells = *(counts[each] for each in VERDICTS), f"{counts['unanswered'] / asked:.1%}"
            print(f"| `{command}` | " + " | ".join(map(str, cells)) + " |")


def audit(seeds, options):
    options.out.mkdir(parents=True, exist_ok=True)
    log = options.out / f"verdicts-{edition()}.jsonl"
    families = [list(group) for _, group in itertools.groupby(seeds, lambda seed: seed // FAMILY)]
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(options.workers, spawn, max_tasks_per_child=1)
    with pool, progress("Auditing", len(seeds)) as advance:
        tasks = [pool.submit(audit_seeds, family, options.only, log) for family in families]
        for task in as_completed(tasks):
            advance(task.result())
    rows = [x for x in saved(log).values() if x["seed"] in seeds and x["command"] in options.only]
    print_table(rows)
    failures = [row for row in rows if row["verdict"] == "wrong"]
    for row in failures:
        save_failure(row, options.out, not options.whole)
    return bool(failures)


def judge_files(paths):
    verdicts = []
    for path in paths:
        for tables, question in cases_in(path):
            verdicts.append(judge(tables, question))
            print(f"{path}, {question['command']}:", *verdicts[-1])
    return any(verdict == "wrong" for verdict, _ in verdicts)
