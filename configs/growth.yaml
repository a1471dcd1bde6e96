# Turing spots split as the shape that they live on grows.
parameters: {size: 1 + t/100}
surface:
  level_set: (x/1.25)^2 + y^2 + z^2 - size^2
grid:
  cells: 72
equation:
  species:
    a: {diffusion: 0.006, rate: 0.1 - a + a^2*b, initial: 1 + 0.1*noise}
    b: {diffusion: 0.25, rate: 0.9 - a^2*b, initial: 0.9}
time: {end: 120, save_interval: 5, tolerance: 0.005}
