"""A user's script, which .ci/run gives to pyright with nothing but the built wheel installed."""

from typing import assert_type

import jaximp as ji

model = ji.load("pei-wang")
cycle = ji.find_cycle(model.system, model.start, model.parameters, rtol=1e-8)
assert_type(model, ji.Model)
assert_type(cycle, ji.Cycle)
assert_type(ji.find_threshold(model.system, model.start, model.parameters, "p"), ji.Threshold)
ji.plot.phase_portrait(model.system, model.start, model.parameters, cycles=[cycle]).set_title("")
print(cycle.period)

print(cycle.peroid)  # pyright: ignore[reportAttributeAccessIssue]
ji.find_cycel(model.system, model.start)  # pyright: ignore[reportAttributeAccessIssue]
ji.find_cycle(model.system, model.start, rtol="tight")  # pyright: ignore[reportArgumentType]
