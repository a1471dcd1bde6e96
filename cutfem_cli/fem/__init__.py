"""The cut finite element method of Burman, Hansbo, Larson, Massing and Zahedi.

docs/method.md states the discrete problem, and says which module has each symbol. In short:

- `unknowns` and `space` say what is solved for: V_h.
- `measures` say where to integrate: K_h, T_h and F_h.
- `terms` are integrands on a measure. `forms` has a_h, and `stabilization` has s_h and j_h.
- `operator` lists the terms of A_h, and `assembly` turns any terms into a matrix.
- `systems` describes a matrix to the solvers, which `stationary` and `species` call.
- `regions` adds a space on either side of the surface, and `integrated_rates` couples them.
- `species` puts together `kinetics` and `transport`, for `implicit` steps or a `steady` state.
"""
