# A sphere that drifts, with an exact solution, for 'cutfem evolve' and 'cutfem convergence'.
surface:
  level_set: sqrt((x - 0.2*t)^2 + y^2 + z^2) - 1
grid:
  box: [-1.5, 1.5]
  cells: 18
equation:
  velocity: [0.2, 0, 0]
  species:
    u: {exact: 1 + (x + y + z - 0.2*t)*exp(-2*t)}
time: {end: 1, step: 1/12}
