# Lipid domains that form and coarsen on a vesicle, by Cahn-Hilliard, for 'cutfem evolve'.
parameters: {width: 0.06}
surface:
  level_set: (x/1.3)^2 + (y^2 + z^2)/(0.6 + 0.15*x^2)^2 - 1
grid:
  cells: 64
equation:
  species:
    c: {diffusion: 0, cross_diffusion: {mu: 1}, initial: -0.3 + 0.1*noise}
    mu: {capacity: 0, diffusion: 0, cross_diffusion: {c: -width^2}, rate: c^3 - c - mu}
time: {end: 1, save_interval: 0.05, tolerance: 0.003}
