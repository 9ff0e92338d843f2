"""jaximp's answers on random models of the whole language, judged by NumPy and SciPy alone."""
