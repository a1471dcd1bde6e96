# Elliott and Ranner's problem, in the unit ball and on its surface.
parameters:
  solution: exp(x - x^2 + y - y^2)
surface:
  level_set: x^2 + y^2 + z^2 - 1
grid:
  box: [-1.54, 1.54]
  cells: 40
equation:
  species:
    u: {region: inside, rate: -u, flux: v - u, exact: solution}
    v: {rate: u - 2*v, exact: (1 + x - 2*x^2 + y - 2*y^2)*solution}
