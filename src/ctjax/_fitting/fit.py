"""Walk to the couplings that minimise a loss."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._reporting.errors import CtjaxError, InputError
from .._reporting.status import Code, Status
from .search_space import Bounds, Objective, Space, Trial, number, read_start, search_status

_MEMORY = 30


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
    loss: Callable[[dict[str, Any]], Any],
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    bounds: Bounds | None = None,
    log: Iterable[str] = (),
    optimizer: Any = None,
    max_steps: int = 200,
    tol: float = 1e-6,
    target: float | None = None,
) -> Fit:
    """Minimise `loss(params)` with its gradient.

    The loss is differentiated but never jitted, so it may call `find_transitions`. A step to where
    it raises `CtjaxError` or `IndexError`, or is not finite, is taken back. A fit that stops short
    returns its best point with `ok=False`; it raises only if the loss fails at every start.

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
    max_steps = int(number("`max_steps`", max_steps, positive=True))
    tol = number("`tol`", tol, positive=True)
    target = None if target is None else number("`target`", target)
    log = log if isinstance(log, str) else tuple(log)

    objectives = [Objective(loss, Space(one, bounds, log)) for one in starts]
    fits = [_fit_one(objective, optimizer, max_steps, tol, target) for objective in objectives]
    best, *others = sorted(fits, key=lambda one: one.loss)
    if not best.losses.size:
        raise CtjaxError(best.status.message, best.status) from objectives[0].error
    evaluations = sum(one.evaluations for one in fits)
    return dataclasses.replace(best, evaluations=evaluations, others=tuple(others))


def _fit_one(
    objective: Objective, optimizer: Any, max_steps: int, tol: float, target: float | None
) -> Fit:
    space = objective.space
    first = objective(space.start)
    if first is None:
        trail, u, loss, code = [], space.start, np.inf, Code.not_finite
        reason = f"The loss fails at the start: {objective.cause}. Start where it has a value."
    else:
        trail = [first]
        code, reason = _descend(objective, trail, optimizer, max_steps, tol, target)
        best = min(trail, key=lambda trial: trial.loss)
        u, loss = best.u, best.loss
    return Fit(
        params=dict(zip(space.names, space.values(u).tolist())),
        loss=loss,
        trail=space.columns(trial.u for trial in trail),
        losses=np.array([trial.loss for trial in trail]),
        evaluations=objective.evaluations,
        ok=code == Code.ok,
        status=search_status(code, reason),
    )


def _descend(
    objective: Objective,
    trail: list[Trial],
    optimizer: Any,
    max_steps: int,
    tol: float,
    target: float | None,
) -> tuple[Code, str]:
    """Extend `trail` until the fit ends, and say why it did."""
    from . import descent  # optax and scipy.optimize are slow to import, and only fits need them.

    first = trail[0]
    memory = _MEMORY if optimizer is None else descent.lbfgs_memory(optimizer, first.u)
    if optimizer is None and first.value.ndim:
        steps = descent.gauss_newton(objective, first, tol)
    elif memory is not None:
        steps = descent.quasi_newton(objective, first, tol, memory)
    else:
        steps = descent.optax_steps(objective, first, tol, optimizer)

    while target is None or trail[-1].loss > target:
        if len(trail) > max_steps:
            return Code.not_converged, (
                f"The loss has not settled in {max_steps} steps. Raise `max_steps`, or fit again "
                "from these parameters."
            )
        failures = objective.failures
        try:
            trail.append(next(steps))
        except StopIteration as stop:
            blocked = objective.failures > failures
            return _verdict(objective, trail, stop.value, blocked, target)
    return Code.ok, "The loss reached the target."


def _verdict(
    objective: Objective, trail: list[Trial], converged: bool, blocked: bool, target: float | None
) -> tuple[Code, str]:
    """What it means that there are no more steps."""
    if not converged and blocked:
        return Code.not_converged, (
            f"The way down leads to where the loss fails ({objective.cause}). Try other starts, "
            "or bounds that keep clear of that region."
        )
    if not converged:
        return Code.not_converged, (
            "No step lowers the loss, although its gradient is not zero. Look for a jump, a kink "
            "or noise in the loss, or raise `tol`."
        )
    if len(trail) == 1 and trail[0].loss != 0 and not trail[0].derivative.any():
        return Code.not_converged, (
            "The gradient is exactly zero at the start. Check that the loss uses the parameters "
            "it is given, or start elsewhere."
        )
    if target is not None:
        return Code.not_converged, (
            f"The loss has a local minimum above the target {target:g}. Try other starts, wider "
            "bounds or a lower `tol`."
        )
    return Code.ok, "The loss reached a local minimum."
