# Table 2: Example 1 with either stabilization, for 'cutfem convergence'.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 5
equation:
  reaction: 1
  exact: sin(pi*x/2)*sin(pi*y/2)*sin(pi*z/2)
method:
  - stabilization: full_gradient
    h_power: 2     # the printed table was made with h^2, not with the h of the definition
    tau: [0.01, 0.1, 1]
  - stabilization: face
    tau: [0.01, 0.1, 1]
study:
  levels: 5
