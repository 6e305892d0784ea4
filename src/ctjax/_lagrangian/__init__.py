"""From fields, a potential and Yukawa terms to every mass in the loop.

The user gives a `Lagrangian` (`lagrangian.py`), and ctjax derives the mass matrices and thermal
masses that would otherwise be worked out by hand. The steps are these:

1. `fields` and `groups` list the real components of the fields, and the gauge generators.
2. `reading` records the user's terms, and `expansion` multiplies them out into a `polynomial`.
3. `masses` differentiates those, and restricts the result to the `directions` that may get a vev.
4. `blocks` splits the matrices into parts that do not mix. `derivation` holds all these results.
5. `background` turns them into the tree potential and the species of `one_loop_potential`.
6. `on_shell` solves for counterterms, whose `operators` are found in the potential.

The running couplings take another road from step 2. `basis` writes the terms as operators with
coefficients, `tensors` builds the matrices of any gauge theory, and `beta` the beta functions from
those. `flow` integrates them, and `running` and `by_name` give the results in the user's names.

Throughout, x is the vector of all real scalars, canonically normalised, and φ, the *background*,
holds the few fields of the model. A *bare* mass is the field-dependent m² without its thermal part
Π. A *turn* is a generator as a real matrix that acts on x.
"""
