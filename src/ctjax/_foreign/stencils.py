"""The stencils of `_numerics`, under the name by which `cosmotransitions` imports them."""

from .._numerics.differences import derivative, gradient, hessian

__all__ = ["derivative", "gradient", "hessian"]
