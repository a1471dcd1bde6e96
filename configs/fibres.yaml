# A wave of excitation that runs along the helical fibres of a ventricle, for 'cutfem evolve'.
surface:
  level_set: x^2 + y^2 + (z/1.8)^2 - 1
  where: z < 0.6
grid:
  cells: 96
equation:
  species:  # the Aliev-Panfilov model
    voltage:
      diffusion: {along: [-y, x, 0.7], parallel: 0.009, across: 0.0015}
      rate: 8*voltage*(1 - voltage)*(voltage - 0.15) - voltage*recovery
      initial: exp(-((x - 0.6)^2 + (y + 0.7)^2 + (z + 0.6)^2)^2/0.03^2)
    recovery:
      diffusion: 0
      rate: (0.02 + 0.2*recovery/(voltage + 0.3))*(8*voltage*(1.15 - voltage) - recovery)
      initial: 0
time: {end: 16, save_interval: 1, tolerance: 0.001}
