"""The rows of one pair of phases: `find_nucleation`, vmapped in blocks over all devices."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.stopwatch import uncounted
from .._nucleation.api import find_nucleation
from .._nucleation.slopes import QUANTITIES
from .._nucleation.transition import WITHOUT_NUCLEATION
from .points import Columns
from .rows import (
    Rows,
    refuse,
    split_points,
    transition_cells,
    transitions_json,
)
from .table import Row, failed_row, gradient_name

# One shape, so one compilation for each device. A failed point takes no guess from another
# block, so the table depends neither on the devices nor on where a scan was resumed.
BLOCK = 64
_RESEEDINGS = 8
_ANSWERS = ("ok", *WITHOUT_NUCLEATION)

Point = dict[str, float]
# A Transition, and the derivatives of its main numbers by parameter, or None.
Solution = tuple[Any, Any]


def _settled(solution: Solution) -> bool:
    return solution[0].status.name in _ANSWERS


def _stack(entries: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """One full block, padded with the first entry."""
    entries = entries + entries[:1] * (BLOCK - len(entries))
    return {key: np.array([entry[key] for entry in entries], float) for key in entries[0]}


def _nearest_guesses(
    points: list[Point], solutions: list[Solution], lanes: list[int]
) -> list[dict[str, Any]]:
    """For each of `lanes`, the answer at the nearest solved point. Empty if none is solved."""
    solved = [i for i, (transition, _) in enumerate(solutions) if transition.ok]
    if not solved:
        return []
    places = np.array([list(point.values()) for point in points])
    span = np.ptp(places, axis=0)
    places = places / np.where(span > 0, span, 1.0)
    distances = np.linalg.norm(places[lanes][:, None] - places[solved], axis=-1)
    nearest = (solutions[solved[i]][0] for i in distances.argmin(axis=1))
    return [
        {"false_vacuum": t.false_vacuum, "true_vacuum": t.true_vacuum, "T_guess": t.T_nuc}
        for t in nearest
    ]


@dataclasses.dataclass
class BatchedRows(Rows):
    """Called on a chunk, it solves for the transition between the vacua that `pair` guesses."""

    pair: dict[str, Any]
    is_pointwise = False

    def __call__(self, chunk: Columns) -> list[Row]:
        given = split_points(chunk)
        refusals = [refuse(point) for point in given]
        blocks = [
            [i for i in range(start, min(start + BLOCK, len(given))) if not refusals[i]]
            for start in range(0, len(given), BLOCK)
        ]
        devices = jax.local_devices()
        launched = []
        for number, block in enumerate(filter(None, blocks)):
            points, device = [given[i] for i in block], devices[number % len(devices)]
            batch = self._launch(points, [self.pair] * len(points), device)
            launched.append((block, points, device, batch))
        rows: dict[int, Row] = {}
        for block, points, device, batch in launched:
            solutions = self._second_pass(points, self._collect(batch, len(points)), device)
            rows |= dict(zip(block, map(self._pair_row, points, solutions)))
        return [refusal or rows[i] for i, refusal in enumerate(refusals)]

    def _solve(self, point: dict[str, Any], guess: dict[str, Any]) -> Solution:
        def outputs(point: dict[str, Any]) -> tuple[jax.Array, Any]:
            params = self.params | point
            found = find_nucleation(
                self.model,
                params,
                **guess,
                criterion=self.criterion,
                prefactor=self.prefactor,
                throw=False,
            )
            return jnp.stack([getattr(found, quantity) for quantity in QUANTITIES]), found

        if not self.gradients:
            return outputs(point)[1], None
        slopes, transition = jax.jacfwd(outputs, has_aux=True)(point)
        return transition, slopes

    @functools.cached_property
    def _kernel(self) -> dict[Any, Any]:
        return {}  # by device

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def _launch(self, points: list[Point], guesses: list[dict[str, Any]], device: Any) -> Any:
        """Start a block on `device`, without waiting for it."""
        block = jax.device_put((_stack(points), _stack(guesses)), device)
        if device not in self._kernel:
            with uncounted():
                self._kernel[device] = jax.jit(jax.vmap(self._solve)).lower(*block).compile()
        return self._kernel[device](*block)

    @staticmethod
    def _collect(batch: Any, count: int) -> list[Solution]:
        batch = jax.device_get(batch)
        return [jax.tree.map(operator.itemgetter(lane), batch) for lane in range(count)]

    def _reseed(
        self, points: list[Point], solutions: list[Solution], count: int, device: Any
    ) -> dict[int, dict[str, Any]]:
        """Restart failures among the first `count` from their nearest solved point, in place.

        It repeats while that helps, and returns the last guess of those that still fail.
        """
        failed = {lane: self.pair for lane in range(count) if not _settled(solutions[lane])}
        for _ in range(_RESEEDINGS):
            lanes = list(failed)
            seeds = _nearest_guesses(points, solutions, lanes) if lanes else []
            if not seeds:
                break
            batch = self._launch([points[lane] for lane in lanes], seeds, device)
            for lane, solution in zip(lanes, self._collect(batch, len(lanes))):
                solutions[lane] = solution
            failed = {i: seed for i, seed in zip(lanes, seeds) if not _settled(solutions[i])}
            if len(failed) == len(lanes):
                break
        return failed

    def _bridge(self, end: Point, device: Any) -> tuple[list[Point], list[Solution]]:
        """Solve along the line from the default parameters, where the guesses hold, to `end`."""
        line = split_points({n: np.linspace(self.params[n], x, BLOCK) for n, x in end.items()})
        solutions = self._collect(self._launch(line, [self.pair] * BLOCK, device), BLOCK)
        self._reseed(line, solutions, BLOCK, device)
        return line, solutions

    def _second_pass(
        self, points: list[Point], solutions: list[Solution], device: Any
    ) -> list[Solution]:
        """Give failed points better guesses, and at last solve them one at a time."""
        count = len(points)
        failed = [point for point, solution in zip(points, solutions) if not _settled(solution)]
        if failed and not any(transition.ok for transition, _ in solutions):
            line, along = self._bridge(failed[0], device)
            points, solutions = points + line, solutions + along
        for lane, guess in self._reseed(points, solutions, count, device).items():
            solutions[lane] = jax.device_get(self._solve(points[lane], guess))
        return solutions[:count]

    def _pair_row(self, point: Point, solution: Solution) -> Row:
        transition, slopes = solution
        status = transition.status
        if not _settled(solution):
            return failed_row(status.name, status.message)
        row: Row = {"ok": True, "status": status.name, "message": ""}
        if transition.ok:
            row |= transition_cells(transition) | {"transitions": transitions_json([transition])}
        else:
            row |= {
                "trapped": status.name == "no_nucleation",
                "T_crit_stalled": transition.T_crit,
                "transitions": "[]",
            }
        for name, values in (slopes or {}).items():
            for quantity, slope in zip(QUANTITIES, values):
                if transition.ok and np.isfinite(row[quantity]):
                    row[gradient_name(quantity, name)] = float(slope)
        return self.with_signal(row, point, transition) if transition.ok else row
