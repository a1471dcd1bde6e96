# A bump that a flow carries once round the sphere, for 'cutfem evolve'.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 40
equation:
  velocity: [-y, x, 0]
  species:
    c:
      diffusion: 1e-6
      initial: exp(-5*((x - 1)^2 + y^2 + z^2))
time: {end: 2*pi, step: 2*pi/200}
