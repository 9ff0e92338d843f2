"""The live page of `jaximp explore`."""
