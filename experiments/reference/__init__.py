"""The source of the tests' stored numbers, in NumPy and SciPy alone.

Nothing here imports jaximp or JAX, or starts a search from a stored value: a mistake in the
library or in the file must not be able to confirm itself.
"""
