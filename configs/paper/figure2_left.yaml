# Figure 2, left: the solution of Example 1, for 'cutfem solve'.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 40
equation:
  reaction: 1
  exact: sin(pi*x/2)*sin(pi*y/2)*sin(pi*z/2)
method:
  stabilization: face
  tau: 0.01
