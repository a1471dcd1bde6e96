# Table 3: Example 2 without stabilization, for 'cutfem convergence'.
surface:
  level_set: >
    (x^2 - 1)^2 + (y^2 - 1)^2 + (z^2 - 1)^2
    + (x^2 + y^2 - 4)^2 + (x^2 + z^2 - 4)^2 + (y^2 + z^2 - 4)^2 - 16
grid:
  box: [-2.3, 2.3]
  cells: 5
equation:
  reaction: 1
  exact: x*y - 5*y + z + x  # the tables match this, where the text prints x*z as the last term
method:
  form: [tangential, full]
  stabilization: none
study:
  levels: 5
