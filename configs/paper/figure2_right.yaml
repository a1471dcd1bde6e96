# Figure 2, right: the solution of Example 2, for 'cutfem solve'.
surface:
  level_set: >
    (x^2 - 1)^2 + (y^2 - 1)^2 + (z^2 - 1)^2
    + (x^2 + y^2 - 4)^2 + (x^2 + z^2 - 4)^2 + (y^2 + z^2 - 4)^2 - 16
grid:
  box: [-2.3, 2.3]
  cells: 40
equation:
  reaction: 1
  exact: x*y - 5*y + z + x*z
method:
  form: full
  stabilization: full_gradient
  tau: 1
