# Table 1: Example 1 without stabilization, for 'cutfem convergence'.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 5
equation:
  reaction: 1
  exact: sin(pi*x/2)*sin(pi*y/2)*sin(pi*z/2)
method:
  form: [tangential, full]
  stabilization: none
study:
  levels: 5
