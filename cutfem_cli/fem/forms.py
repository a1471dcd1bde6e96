"""The bilinear forms of the equation. v is the trial function, and w the test function."""

from .measures import FACETS
from .terms import Coefficient, Field, Term, derivative_along, gradient, tangential_gradient, value


def tangential_stiffness(diffusion: Coefficient) -> Term:
    """a_h¹(v, w) = (D∇_Γh v, ∇_Γh w)_Kh"""
    return Term(diffusion, tangential_gradient, tangential_gradient, over=FACETS)


def full_stiffness(diffusion: Coefficient) -> Term:
    """a_h²(v, w) = (D∇v, ∇w)_Kh"""
    return Term(diffusion, gradient, gradient, over=FACETS)


STIFFNESS = {"tangential": tangential_stiffness, "full": full_stiffness}
"""a_h, for each `method.form`."""


def mass(coefficient: Coefficient | float = 1.0) -> Term:
    """(c·v, w)_Kh"""
    return Term(coefficient, value, value, over=FACETS)


def transport(velocity: Field) -> Term:
    """−(v, b·∇_Γh w)_Kh

    This form of div_Γ(v·b) conserves ∫v, as it is zero for w = 1.
    """
    return Term(-1.0, value, derivative_along(velocity), over=FACETS)
