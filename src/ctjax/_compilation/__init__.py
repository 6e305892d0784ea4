"""How the physics is run: reading a user's function, compiling the solvers, and keeping both.

The physics needs four things from here. `staging.stage` reads a potential into a `Function`.
`kernels.kernel` marks a solver that takes one. `tracers` says which values Python can read.
`deferred` attaches derivatives. The rest is the machinery of the drivers that `drivers` lists:

- Reading: `transcript` or `reach` notices that nothing has changed. Otherwise `tape` lists the
  operations, `singularities` makes them safe, `splitting` takes out the couplings, `degrees` finds
  the polynomials, and `fingerprint` names the result. The plain driver has `plain` in their place.
- Stepping: `stepping` cuts a kernel at each call of an `unknown_potential`, a `plan` runs the
  pieces, and an `evaluator` answers the calls.
- Batching: `rounds` gathers the calls of many solves, and `batch` runs them together.
- `jittable` lets a user's compiled program call back into all of this.
- Machine code: `executable` makes it for one of the `devices`, and `disk_cache` keeps it.

Only `internals` imports JAX's private interfaces, and `self_check` tests what it assumes.

The files share these words, beside those of `docs/concepts.md`:

- A *tracer* is the placeholder that JAX passes to a function in place of an array.
- A *jaxpr* is JAX's record of a traced function: a list of operations, which JAX calls equations.
  `internals` describes its parts. A *primitive* is a kind of operation, such as `mul`.
- A *pytree* is a nest of tuples, lists, dictionaries and records. Its *leaves* are the arrays.
- *XLA* is the compiler that turns a jaxpr into machine code. To *lower* is to translate for it.
- The *host* is ordinary Python and NumPy, as opposed to compiled code.
- The *couplings* of a potential are all the numbers in it that do not depend on the fields or the
  temperature, gathered in one vector. The fields and the temperature are its *variables*.
- A *tangent* is a small change of a value, which forward differentiation (`jvp`) carries from
  inputs to results. A *weight*, or cotangent, is carried backwards by the *transpose* of that
  linear map, as in `grad`.
"""
