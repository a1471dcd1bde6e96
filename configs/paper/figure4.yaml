# Figure 4: condition numbers for a range of tau, for 'cutfem condition'.
surface:
  level_set: sqrt(x^2 + y^2 + z^2) - 1
grid:
  box: [-1.6, 1.6]
  cells: 10
method:
  - form: [tangential, full]
    stabilization: face
    tau: [0.0001, 0.001, 0.01, 0.1, 1, 10]
  - form: [tangential, full]
    stabilization: full_gradient
    h_power: 2     # as this experiment writes the term
    tau: [0.0001, 0.001, 0.01, 0.1, 1, 10]
study:
  sweep: delta
  samples: 501
