"""Built-in models. Each is a short file in the public interface, meant to be copied."""

from ._dark_u1 import model as dark_u1
from ._high_t import model as high_t
from ._singlet import model as singlet
from ._singlet_high_t import model as singlet_high_t
from ._two_doublets import model as two_doublets
from ._two_scalar import model as two_scalar

__all__ = ["dark_u1", "high_t", "singlet", "singlet_high_t", "two_doublets", "two_scalar"]
