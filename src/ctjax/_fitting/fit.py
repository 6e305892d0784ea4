"""`fit`: find the couplings that minimise a loss, by following its gradient.

`search_space.py` scales the parameters to order one, and evaluates the loss: one evaluation is a
`Trial`. A method from `descent.py` steps downhill until it converges. `minimum.py` then checks that
the end is a minimum, and if it is not, the descent starts again with new scales. The accepted
trials form the trail.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._reporting.errors import CtjaxError, InputError
from .._reporting.status import Code, Status
from .minimum import at_zero, has_shrunk, lower_point
from .search_space import Bounds, Loss, Objective, Space, Trial, number, read_start, search_status

if TYPE_CHECKING:
    import optax

    from .descent import Steps

_MEMORY = 30  # the steps that L-BFGS remembers


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        params: The best parameters found.
        loss: The loss there; for residuals, the sum of their squares.
        trail: Each parameter at the start and after every accepted step, as arrays.
        losses: The loss along the trail.
        evaluations: The calls of the loss, failed ones and those of `others` included.
        ok: Whether it reached `target` or, with no target, a local minimum.
        status: Why it stopped.
        others: The fits from the other starts, best first.

    Example:
        >>> best = ctjax.fit(lambda p: (p["x"] - 3) ** 2, {"x": 1.0}, bounds={"x": (0, 2)})
        >>> best.params, best.loss, best.ok
        ({'x': 2.0}, 1.0, True)
    """

    params: dict[str, float]
    loss: float
    trail: dict[str, np.ndarray]
    losses: np.ndarray
    evaluations: int
    ok: bool
    status: Status
    others: tuple["Fit", ...] = ()

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.7g}" for name, value in self.params.items())
        starts = f" from {len(self.others) + 1} starts" if self.others else ""
        return (
            f"Fit({params})\n  loss {self.loss:.4g} after {self.evaluations} evaluations{starts}"
            f"\n  {self.status}"
        )


def fit(
    loss: Loss,
    start: Mapping[str, object] | Sequence[Mapping[str, object]],
    *,
    bounds: Bounds | None = None,
    log: Iterable[str] = (),
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 200,
    tol: float = 1e-6,
    target: float | None = None,
) -> Fit:
    """Minimise `loss(params)`, or Σ rᵢ(params)² for residuals r, with its gradient.

    The loss is differentiated but never jitted, so it may call `find_transitions`. A step to where
    it raises `CtjaxError` or `IndexError`, or is not finite, is taken back. A fit that stops short
    returns its best point with `ok=False`; it raises only if the loss fails at every start. A
    minimum is `ok` only if the loss rises along each parameter, however large the start was.

    Args:
        loss: From a dict of parameters to a number, or to a vector of residuals whose sum of
            squares is minimised. Residuals take far fewer evaluations.
        start: The parameters to vary, or a list of such dicts for several starts.
        bounds: `(low, high)` by name, with None for an open end. The loss is never called outside.
        log: The names to vary in logarithm.
        optimizer: An optax optimiser. It sees each parameter over the size of its start, or its
            logarithm. The default is L-BFGS for a number and damped Gauss-Newton for residuals.
            Of `optax.lbfgs()` the memory size is used, with a line search that knows the bounds.
        max_steps: The most steps from each start.
        tol: Converged once steps are this small, in the coordinates that the optimiser sees.
        target: Stop as soon as the loss is this low. A minimum above it is then not `ok`.

    Example:
        >>> residuals = lambda p: [p["a"] * p["b"] - 6, p["a"] - p["b"] - 1]
        >>> best = ctjax.fit(residuals, {"a": 1.0, "b": 1.0}, log=["a", "b"])
        >>> {name: round(value, 6) for name, value in best.params.items()}
        {'a': 3.0, 'b': 2.0}
    """
    if not callable(loss):
        raise InputError(f"`loss` must be a function of a dict of parameters, not {loss!r}.")
    several = isinstance(start, list | tuple) and len(start) > 0
    starts = [read_start(one) for one in (start if several else [start])]
    for one in starts:
        if one.keys() != starts[0].keys():
            raise InputError(f"Every start needs the same names: {[*starts[0]]}, not {[*one]}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"`optimizer` must be one such as `optax.adam(0.05)`, not {optimizer!r}.")
    search = _Search(
        optimizer=optimizer,
        max_steps=int(number("`max_steps`", max_steps, positive=True)),
        tol=number("`tol`", tol, positive=True),
        target=None if target is None else number("`target`", target),
    )
    log = log if isinstance(log, str) else tuple(log)

    objectives = [Objective(loss, Space(one, bounds, log)) for one in starts]
    fits = [search.run(objective) for objective in objectives]
    best, *others = sorted(fits, key=lambda one: one.loss)
    if not best.losses.size:
        raise CtjaxError(best.status.message, best.status) from objectives[0].error
    evaluations = sum(one.evaluations for one in fits)
    return dataclasses.replace(best, evaluations=evaluations, others=tuple(others))


@dataclasses.dataclass(frozen=True)
class _Search:
    """The options of a fit, and the search from one start."""

    optimizer: "optax.GradientTransformation | None"
    max_steps: int
    tol: float
    target: float | None

    def run(self, objective: Objective) -> Fit:
        """The fit from the start of `objective`."""
        space = objective.space
        if (first := objective(space.start)) is None:
            trail, params, loss, code = [], space.values(space.start), np.inf, Code.not_finite
            reason = f"The loss fails at the start: {objective.cause}. Start where it has a value."
        else:
            trail = [first]
            code, reason = self._descend(objective, trail)
            best = min(reversed(trail), key=lambda trial: trial.loss)
            params, loss = best.params, best.loss
        return Fit(
            params=dict(zip(space.names, params.tolist())),
            loss=loss,
            trail=space.columns(trail),
            losses=np.array([trial.loss for trial in trail]),
            evaluations=objective.evaluations,
            ok=code == Code.ok,
            status=search_status(code, reason),
        )

    def _method(self, objective: Objective, here: Trial) -> "Steps":
        """The steps of the method that suits the optimiser, and a loss that is a number or a
        vector.
        """
        from . import descent  # optax and SciPy are slow to import, and only fits need them.

        if self.optimizer is None and here.value.ndim:
            return descent.gauss_newton(objective, here, self.tol)
        if self.optimizer is None:
            return descent.quasi_newton(objective, here, self.tol, _MEMORY)
        if (memory := descent.lbfgs_memory(self.optimizer, here.u)) is not None:
            return descent.quasi_newton(objective, here, self.tol, memory)
        return descent.optax_steps(objective, here, self.tol, self.optimizer)

    def _steps(self, objective: Objective, here: Trial) -> "Steps":
        """Descend. Start again with new scales for as long as the end is no proven minimum."""
        while True:
            steps = self._method(objective, here)
            try:
                while True:
                    yield (here := next(steps))
            except StopIteration as stop:
                if not stop.value:
                    return False
            if (zero := at_zero(objective, here)) is not None:
                yield (here := zero)
            if not has_shrunk(objective, here).any():
                if (lower := lower_point(objective, here, self.tol)) is None:
                    return True
                yield (here := lower)
            here = objective.rescale(here)

    def _descend(self, objective: Objective, trail: list[Trial]) -> tuple[Code, str]:
        """Extend `trail` until the fit ends, and say why it did."""
        if trail[0].loss != 0 and not trail[0].derivative.any() and not self._is_met(trail[0]):
            return Code.not_converged, (
                "The gradient is exactly zero at the start. Check that the loss uses the "
                "parameters it is given, or start elsewhere."
            )
        steps = self._steps(objective, trail[0])
        while not self._is_met(trail[-1]):
            if len(trail) > self.max_steps:
                return Code.not_converged, (
                    f"The loss has not settled in {self.max_steps} steps. Raise `max_steps`, or "
                    "fit again from these parameters."
                )
            failures = objective.failures
            try:
                trail.append(next(steps))
            except StopIteration as stop:
                cause = objective.cause if objective.failures > failures else None
                return self._verdict(stop.value, cause)
        return Code.ok, "The loss reached the target."

    def _is_met(self, trial: Trial) -> bool:
        return self.target is not None and trial.loss <= self.target

    def _verdict(self, converged: bool, cause: str | None) -> tuple[Code, str]:
        """What it means that there are no more steps. `cause` is why the last trials failed."""
        if not converged and cause is not None:
            return Code.not_converged, (
                f"The way down leads to where the loss fails ({cause}). Try other starts, or "
                "bounds that keep clear of that region."
            )
        if not converged:
            return Code.not_converged, (
                "No step lowers the loss, although its gradient is not zero. Look for a jump, a "
                "kink or noise in the loss, or raise `tol`."
            )
        if self.target is not None:
            return Code.not_converged, (
                f"The loss has a local minimum above the target {self.target:g}. Try other starts, "
                "wider bounds or a lower `tol`."
            )
        return Code.ok, "The loss reached a local minimum."
