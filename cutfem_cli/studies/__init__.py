"""What the commands compute.

`solve`, `eigen`, `evolve`, `convergence` and `condition` each have one function of that name, from
a problem to a result.
"""
