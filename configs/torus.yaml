# A torus with a diffusion that varies, and an automatic box.
parameters:
  major: 1
  minor: 0.5
surface:
  level_set: (sqrt(x^2 + y^2) - major)^2 + z^2 - minor^2
grid:
  cells: 64
equation:
  diffusion: 1 + z^2
  reaction: 1
  exact: sin(3*x)*cos(2*y) + z
