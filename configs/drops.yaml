# Two drops merge, and the surfactant of one spreads over both.
parameters:
  apart: 1.5*(1 - t)
  left: (x + apart)^2 + y^2 + z^2
  right: (x - apart)^2 + y^2 + z^2
surface:
  level_set: 1 - left^-1.5 - right^-1.5
grid:
  cells: 64
equation:
  species:
    surfactant: {diffusion: 0.5, initial: (x > 0)*(3 - x)}
time: {end: 0.8}
