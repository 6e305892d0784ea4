"""Not offered: `ctjax.plot.potential` draws any two fields."""

from ._rules import refusals as _refusals

__getattr__ = _refusals({"MultiFieldPlotter": "`ctjax.plot.potential`"})
