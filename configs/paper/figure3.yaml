# Figure 3: condition numbers with and without a cure, for 'cutfem condition'.
surface:
  level_set: sqrt(x^2 + y^2 + z^2) - 1
grid:
  box: [-1.6, 1.6]
  cells: 10
method:
  - {form: full, stabilization: none, scaling: [none, diagonal]}
  - {form: full, stabilization: full_gradient, tau: 1}
  - {form: full, stabilization: face, tau: 0.1}
study:
  sweep: delta
  samples: 501
