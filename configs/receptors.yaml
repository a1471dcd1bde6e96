# A ligand that is released beside a cell, and binds to its receptors, for 'cutfem evolve'.
parameters:
  release: 30*exp(-4*((x - 2)^2 + y^2 + z^2))
  binding: 4*ligand*free - 0.5*bound
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [[-2, 3], [-2, 2], [-2, 2]]
  spacing: 0.125
equation:
  species:
    ligand: {region: outside, rate: release - 0.5*ligand, flux: -binding, initial: 0}
    free: {diffusion: 0.01, rate: -binding, initial: 1}
    bound: {diffusion: 0.01, rate: binding, initial: 0}
time: {end: 2, save_interval: 0.25, tolerance: 0.001}
