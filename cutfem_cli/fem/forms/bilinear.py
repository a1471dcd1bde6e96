"""The bilinear forms of the equation. v is the trial function, and w the test function."""

from ..spaces.measures import DOMAIN
from .diffusivity import Diffusivity
from .terms import AnyCoefficient, Term, gradient, normal_derivative, tangential_gradient, value


def tangential_stiffness(diffusion: Diffusivity) -> list[Term]:
    """a_h¹(v, w) = (D∇_Γh v, ∇_Γh w)_Kh"""
    return [Term(diffusion.coefficient, tangential_gradient, tangential_gradient, over=DOMAIN)]


def full_stiffness(diffusion: Diffusivity) -> list[Term]:
    """a_h²(v, w) = (D∇v, ∇w)_Kh

    Along the normal, a tensor acts as it does in its weakest direction.
    """
    if not diffusion.is_tensor:
        return [Term(diffusion.coefficient, gradient, gradient, over=DOMAIN)]
    along_normal = Term(diffusion.weakest, normal_derivative, normal_derivative, over=DOMAIN)
    return [*tangential_stiffness(diffusion), along_normal]


STIFFNESS = {"tangential": tangential_stiffness, "full": full_stiffness}
"""a_h, for each `method.form`."""


def mass(coefficient: AnyCoefficient = 1.0) -> Term:
    """(c·v, w)_Kh"""
    return Term(coefficient, value, value, over=DOMAIN)


def transport(velocity: AnyCoefficient) -> Term:
    """−(b·v, ∇_Γh w)_Kh

    This form of div_Γ(v·b) conserves ∫v, as it is zero for w = 1.
    """
    return Term(velocity, value, tangential_gradient, over=DOMAIN, scale=-1.0)
