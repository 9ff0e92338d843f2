"""Returns of a flow in vectorised C, generated from the same field as the other peers. Needs `cc`.

This is the limit of the machine: Dopri8 across vector lanes with fast maths, and no event check
but a change of sign.
"""

import ctypes
import platform
import subprocess
import tempfile
from pathlib import Path

import diffrax
import numpy as np

LANES = 32
FLAGS = "-O3 -march=native -ffast-math -fPIC -c"

PROGRAM = """
#include <math.h>
#define EACH(i, count) for (int i = 0; i < (count); i++)
typedef double Row[LANES];
typedef struct { Row z[N], guard, rate, error; } End;

static void attempt(Row *restrict start, const double *restrict h, End *restrict end) {
  Row k[STAGES][N], y[N];
  STEP
}

static void fly(Row *z) {
  Row h;
  End end;
  EACH(lane, LANES) h[lane] = 0.1;
  for (long crossed = 0; crossed < LANES;) {
    attempt(z, h, &end);
    crossed = 0;
    EACH(lane, LANES) {
      long accepted = end.error[lane] <= 1, across = accepted & (end.guard[lane] >= 0);
      double change = 0.85 / sqrt(sqrt(sqrt(end.error[lane] + 1e-30)));
#pragma GCC unroll 16
      EACH(i, N) z[i][lane] = accepted & !across ? end.z[i][lane] : z[i][lane];
      h[lane] = across ? h[lane] : h[lane] * fmax(0.2, fmin(change, 6));
      crossed += across;
    }
  }
  EACH(newton, 4) {
    EACH(lane, LANES) h[lane] -= end.guard[lane] / end.rate[lane];
    attempt(z, h, &end);
  }
  EACH(i, N) EACH(lane, LANES) z[i][lane] = end.z[i][lane];
}

void returns(long rows, const double *start, const double *factors, double *ends) {
  for (long row = 0; row < rows; row += LANES) {
    Row z[N];
    EACH(i, N) EACH(lane, LANES) z[i][lane] = start[i];
    EACH(count, 20) {
      fly(z);
      EACH(i, N) EACH(lane, LANES) z[i][lane] *= factors[(row + lane) * N + i];
    }
    EACH(i, N) EACH(lane, LANES) ends[(row + lane) * N + i] = z[i][lane];
  }
}
"""


class Formula:
    """C text, on which a field can do its arithmetic."""

    def __init__(self, text):
        self.text = text

    def __str__(self):
        return self.text


for name, symbol in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Formula, f"__{name}__", lambda a, b, s=symbol: Formula(f"({a} {s} {b})"))
    setattr(Formula, f"__r{name}__", lambda a, b, s=symbol: Formula(f"({b} {s} {a})"))


def statements(flow):
    """One step, with a loop over the lanes for each stage. The guard must be linear."""
    tableau, states = diffrax.Dopri8.tableau, range(flow.n)
    stage = lambda j: [Formula(f"k[{j}][{i}][lane]") for i in states]
    weighted = lambda row, i: " + ".join(f"{w} * {stage(j)[i]}" for j, w in enumerate(row) if w)
    point = [Formula(f"y[{i}][lane]") for i in states]
    for j, row in enumerate([[], *tableau.a_lower]):
        yield "EACH(lane, LANES) {"
        for i in states:
            yield f"{point[i]} = start[{i}][lane] + h[lane] * ({weighted(row, i) or 0});"
        for slope, rate in zip(stage(j), flow.field(point, flow.parameter)):
            yield f"{slope} = {rate};"
        yield "}"
    yield "EACH(lane, LANES) { double worst = 0;"
    for i in states:
        error = f"fabs(h[lane] * ({weighted(tableau.b_error, i)}))"
        yield f"worst = fmax(worst, {error} / (1e-12 + 1e-10 * fabs({point[i]})));"
        yield f"end->z[{i}][lane] = {point[i]};"
    yield f"end->error[lane] = worst, end->guard[lane] = {flow.guard(point)};"
    yield f"end->rate[lane] = {flow.guard(stage(j))} - ({flow.guard([0.0] * flow.n)}); }}"


def c_returns(flow, start, factors):
    """Twenty returns for each value, whose number must be a multiple of `LANES`."""
    source = f"#define LANES {LANES}\n#define N {flow.n}\n"
    source += f"#define STAGES {len(diffrax.Dopri8.tableau.b_error)}\n"
    source += PROGRAM.replace("STEP", "\n".join(statements(flow)))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "returns.c").write_text(source)
        wide = ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
        subprocess.run(["cc", *FLAGS.split(), *wide, "returns.c"], cwd=folder, check=True)
        # Linked without fast maths, which would change the rounding of this whole process.
        subprocess.run(["cc", "-shared", "returns.o", "-o", "returns.so"], cwd=folder, check=True)
        library = ctypes.CDLL(Path(folder) / "returns.so")

    def run(values):
        arrays = (
            np.array(start),
            np.ascontiguousarray(factors(values)),
            np.empty((len(values), flow.n)),
        )
        library.returns(
            ctypes.c_long(len(values)), *(ctypes.c_void_p(x.ctypes.data) for x in arrays)
        )
        return arrays[-1]

    return run
