"""Nonlinear species keep the rates of their order, at a crease and in a bulk."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array
from scipy.spatial.transform import Rotation

import cutfem_cli as cutfem
from problems import CIRCLE, posed
from shapes import as_surface

END = 0.3
TIME = {"end": END, "step": END / 50, "save_every": 50}


def finite_volumes(length, girth, initial, inflow=lambda u: 0):
    """u_t = 0.1·Δu + 4u(1 − u) at the END, as a function of the distance from one end."""
    sides = np.linspace(0, length, 2001)
    s, size = (sides[1:] + sides[:-1]) / 2, sides[1]

    def change(_, u):
        inner = 0.1 * girth(sides[1:-1]) * np.diff(u) / size
        flux = np.concatenate([[0], inner, [inflow(1.5 * u[-1] - 0.5 * u[-2])]])
        return np.diff(flux) / (size * girth(s)) + 4 * u * (1 - u)

    near = diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(2000, 2000))
    found = solve_ivp(change, (0, END), initial(s), "BDF", jac_sparsity=near, rtol=1e-8, atol=1e-10)
    return lambda at: np.interp(at, s, found.y[:, -1])


def rate_and_error(keys, place, cells, order, points, right):
    species = {"u": {"diffusion": 0.1, "rate": "4*u*(1 - u)"} | keys}
    results = (
        cutfem.evolve(posed(species, place, n, order, time=TIME)) for n in (cells, 2 * cells)
    )
    coarse, fine = (
        np.sqrt(np.mean((each.sample(points)[0]["u"] - right) ** 2)) for each in results
    )
    return np.log2(coarse / fine), fine


@pytest.mark.parametrize(("order", "cells", "most"), [(1, 24, 6e-4), (2, 12, 9e-5)])
def test_across_a_right_angle(order, cells, most):
    turn = Rotation.from_rotvec([0.13, 0.27, 0.4]).as_matrix()
    corners = np.array([[x, y, z] for x, z in ((-1, 0), (0, 0), (0, 1)) for y in (0, 1)]) @ turn
    place = {
        "surface": as_surface(corners, np.array([[0, 2, 1], [1, 2, 3], [2, 4, 3], [3, 4, 5]])),
        "grid": {},
    }
    along = "1 + {}*x + {}*y + {}*z".format(*(turn[0] + turn[2]))
    s, y = np.random.default_rng(0).uniform(0, (2, 1), (3000, 2)).T
    points = np.column_stack([np.minimum(s - 1, 0), y, np.maximum(s - 1, 0)]) @ turn
    right = finite_volumes(2, np.ones_like, lambda s: 0.5 + 0.4 * np.cos(1.5 * np.pi * s))(s)
    keys = {"initial": f"0.5 + 0.4*cos(1.5*pi*({along}))"}
    rate, error = rate_and_error(keys, place, cells, order, points, right)
    assert rate == pytest.approx(order + 1, abs=0.25)
    assert error < most


def test_in_a_bulk_with_a_nonlinear_flux():
    points = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    points = points[np.hypot(*points.T) < 0.999]
    right = finite_volumes(
        1, lambda r: r, lambda r: 0.5 + 0.4 * np.cos(np.pi * r**2), lambda u: u * (0.1 - u)
    )
    keys = {"region": "inside", "initial": "0.5 + 0.4*cos(pi*(x^2 + y^2))", "flux": "u*(0.1 - u)"}
    rate, error = rate_and_error(keys, CIRCLE, 16, 2, points, right(np.hypot(*points.T)))
    assert rate == pytest.approx(3, abs=0.3)
    assert error < 1e-4
