# The pure problem -Laplace(u) = f, with the data extended as in the theorem.
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 40
equation:
  source: 12*x*y*z
  exact: x*y*z               # a spherical harmonic of degree 3
method:
  extension: closest_point   # also reports the energy error
