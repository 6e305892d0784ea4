"""Potentials that are not written in JAX: NumPy functions, CosmoTransitions classes and tables.

A function is traced if possible. A copy of it (`stand_ins.py`) runs on placeholders for the fields
(`variables.py`), which write down each operation (`recording.py`). The resulting formula is checked
against the original (`tracing.py`), and then runs in JAX (`formula.py`). A function that cannot be
traced is differentiated by differences (`differences.py`).
"""
