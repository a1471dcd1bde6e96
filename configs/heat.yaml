# A spherical harmonic that decays as exp(-6t), for 'cutfem evolve'.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 20
equation:
  species:
    c: {diffusion: 1, exact: 1 + x*y*exp(-6*t)}
time: {end: 0.5, step: 0.05}
