# A tumour that grows where the activator of its Turing pattern is high, for 'cutfem evolve'.
surface:
  level_set: x^2 + y^2 + z^2 - 1
  speed: 0.005*a^2 - 0.003*curvature
grid:
  cells: 36
equation:
  species:
    a: {diffusion: 0.015, rate: 0.1 - a + a^2*b, initial: 1 + 0.1*noise}
    b: {diffusion: 0.4, rate: 0.9 - a^2*b, initial: 0.9}
time: {end: 48, save_interval: 2, tolerance: 0.005}
