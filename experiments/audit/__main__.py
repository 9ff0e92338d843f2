"""python -m experiments.audit FIRST LAST [FIRST LAST ...], for those seeds; or with some files.

Each verdict is saved as it comes, and the same command resumes unless the code has changed. A wrong
answer is saved as a study, and shrunk. The exit code is 1 if any answer is wrong.
"""

import argparse
import sys
from pathlib import Path

from .judges import JUDGES
from .run import audit, judge_files


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="+", help="the first and last seed of each range, or files")
    parser.add_argument("--only", nargs="+", choices=JUDGES, default=list(JUDGES))
    parser.add_argument("--out", type=Path, default=Path("results/audit"))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--whole", action="store_true", help="save failures without shrinking")
    options = parser.parse_args()
    if not all(map(str.isdigit, options.what)):
        return judge_files(map(Path, options.what))
    if len(options.what) % 2:
        parser.error("each range needs its first and its last seed, as in 7 7")
    ends = list(map(int, options.what))
    ranges = (range(first, last + 1) for first, last in zip(ends[::2], ends[1::2]))
    return audit(sorted(set().union(*ranges)), options)


if __name__ == "__main__":
    sys.exit(main())
