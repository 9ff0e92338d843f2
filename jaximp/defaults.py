"""The defaults that the library and the command line share. Nothing is imported here."""

RTOL = 1e-10
ATOL = 1e-12
SOLVER = "Dopri8"
# The most steps in one flight.
MAX_STEPS = 50_000

# Equal intervals in a simulated path.
SAMPLES = 1000
# Impulses in one period of a cycle.
ORDER = 1

# The impulses followed to find an attractor: for one start, and for each point of a sweep.
IMPULSES = 20_000
SWEEP_IMPULSES = 1000
# The highest order of cycle that counts as an attractor.
ATTRACTOR_ORDER = 32
# The last states of an attractor that are returned.
KEEP = 64

# The starts of an optimisation, and the most steps from each.
STARTS = 8
STEPS = 300
# The most steps of one solver in the search for a plan.
PLAN_STEPS = 1000

# The starts from which a population is followed, to see whether it dies out.
INVASION_STARTS = 64

# The points along each side of the box in which a rotation's sign is sampled.
ROTATION_POINTS = 201

# Random paths in an estimate, and the equal intervals in a fan of them.
PATHS = 10_000
FAN_SAMPLES = 400
# The quantiles that describe a random quantity.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

# Draws from a posterior, and those of them at which a limit is found.
DRAWS = 4000
LIMIT_DRAWS = 100

# The kinds of error of an observation. The first is the default.
COUNTS = ("poisson", "negative-binomial")
ERRORS = ("additive", "log", *COUNTS)

# Noisy paths in the simulation of a feedback, unless they are long.
FEEDBACK_PATHS = 4096
