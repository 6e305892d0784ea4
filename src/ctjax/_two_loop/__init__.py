"""The two-loop thermal potential of a Lagrangian, by dimensional reduction.

At high temperature every fermion, and every boson mode that depends on time, has a mass of at least
πT. Integrating those out leaves the *static theory*, in three dimensions. Its scalars are the
theory's own, x, and the time components a_A of the gauge fields, the *temporal scalars*. The method
is that of Kajantie, Laine, Rummukainen and Shaposhnikov, hep-ph/9508379, in the general form of
Ekstedt, Schicho and Tenkanen, arXiv:2205.08815. The steps are these:

1. The couplings are run to μ ≈ πT (`_lagrangian/beta.py`, `flow.py`).
2. `matching` gives the static theory's couplings through O(g⁴), and `cooling_table` holds them as
   functions of T.
3. `blocks` and `vertices` list its masses and vertices along the model's fields φ.
4. `mass_basis` diagonalises the masses, and `loops` sums the one-loop and two-loop diagrams, with
   the integrals in `sunsets`.
5. `potential` is the public function. `effective_theory` shows step 2, and `limits` says where the
   method holds.

Everything keeps four-dimensional units: the weight of a configuration is exp(−∫d³r [kinetic terms +
U]/T). The steps that depend only on the Lagrangian's formulas are done once, on polynomials.
"""
