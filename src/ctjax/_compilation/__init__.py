"""How the physics is run: reading a user's function, compiling the solvers, and keeping both.

The physics needs four things from here. `staging.stage` reads a potential into a `Function`.
`kernels.kernel` marks a solver that takes one. `tracers` says which values Python can read.
`deferred` attaches derivatives. The rest is the machinery of the drivers that `drivers` lists:

- Reading: `transcript` notices that nothing has changed. Otherwise `tape` lists the operations,
  `singularities` makes them safe, `splitting` takes out the couplings, and `fingerprint` names
  the result. The plain driver has `plain` in place of all five.
- Stepping: `stepping` cuts a kernel at each call of an `unknown_potential`, a `plan` runs the
  pieces, and an `evaluator` answers the calls.
- Batching: `rounds` gathers the calls of many solves, and `batch` runs them together.
- `jittable` lets a user's compiled program call back into all of this.
- Machine code: `executable` makes it for one of the `devices`, and `disk_cache` keeps it.

Only `internals` imports JAX's private interfaces, and `self_check` tests what it assumes.
"""
