"""The cut finite element method of Burman, Hansbo, Larson, Massing and Zahedi.

docs/method/discrete-problem.md states the problem, and says which module has each symbol.
Each folder uses only those before it: `spaces`, `forms`, `assembly`, `data`, `operators`, `model`,
`diagnostics` and `observables`. `motion` carries a state from one time's `Model` to the next.
"""
