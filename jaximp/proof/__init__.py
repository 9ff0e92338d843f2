"""Computer-assisted proofs of cycles, in ball arithmetic. docs/method.md gives the argument."""
