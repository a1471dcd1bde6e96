# The paper's Example 1: -Laplace(u) + u = f on the unit sphere.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 40
equation:
  reaction: 1
  exact: sin(pi*x/2)*sin(pi*y/2)*sin(pi*z/2)   # the source is derived from it
method:
  form: tangential
  stabilization: full_gradient
  tau: 0.1
