# Turing spots of the Schnakenberg system on a surface of genus 5, for 'cutfem evolve'.
surface:
  level_set: >
    (x^2 - 1)^2 + (y^2 - 1)^2 + (z^2 - 1)^2
    + (x^2 + y^2 - 4)^2 + (x^2 + z^2 - 4)^2 + (y^2 + z^2 - 4)^2 - 16
grid:
  box: [-2.3, 2.3]
  cells: 64
equation:
  species:
    a: {diffusion: 0.004, rate: 0.1 - a + a^2*b, initial: 1 + 0.1*noise}
    b: {diffusion: 0.1, rate: 0.9 - a^2*b, initial: 0.9}
time: {end: 40, save_interval: 2, tolerance: 0.001}
