# The problem of deal.II's tutorial step-90, with normal gradient stabilization.
surface:
  level_set: x^2/4 + y^2 + 4*z^2/(1 + 0.5*sin(pi*x))^2 - 1
grid:
  box: [-2.008901281, 2.008901281]
  cells: 128
equation:
  reaction: 1
  exact: x*y
method:
  stabilization: normal_gradient
