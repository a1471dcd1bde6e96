# Table 5: the scaled condition number on six grids, for 'cutfem condition'.
surface:
  level_set: sqrt(x^2 + y^2 + z^2) - 1
grid:
  box: [-1.6, 1.6]
  cells: 10
method:
  form: full
  stabilization: full_gradient
  tau: 1
study:
  sweep: delta
  samples: 501
  cells: [10, 15, 20, 30, 40, 60]
