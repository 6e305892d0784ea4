"""Tell whether two models are the same: that of a stored scan and ours, or a worker's and ours.

A model has a fingerprint and probes. The fingerprint hashes its traced program, so it notices any
edit, but it also changes with the software that traces. The probes are its values at fixed places.
They decide where fingerprints cannot be compared, and for a potential that JAX cannot trace.

The traced program is the list of operations that JAX records when it runs the potential. Both
fingerprint and probes are kept in the manifest, the file that describes a stored scan (`store.py`).
"""

import dataclasses
import functools
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._compilation.drivers import broken_assumptions, driver
from .._compilation.fingerprint import fingerprint_function
from .._compilation.function import digest
from .._compilation.sources import fingerprint_source
from .._compilation.staging import Foreign
from .._potential.model import Model, Theory, settings_of, theory_of, vacua_of
from .._reporting.errors import InputError
from .options import Criterion
from .points import Columns, Params, Point, split_points, take

# These numbers and the order of the `probes` belong to the stored format.
_POINTS, _PLACES = 4, 12
_BATH_TEMPERATURES = (1e-4, 1e-2, 0.15, 1e2)
_MORE_PLACES = 4 * _PLACES  # for a model that has no fingerprint
_AGREEMENT = 1e-9  # Two machines differ by rounding, which cancellations in V amplify.


def software() -> dict[str, str]:
    """What a fingerprint depends on, besides the model."""
    return {"jax": jax.__version__, "ctjax_source": fingerprint_source()[:16]}


@jax.jit
def _evaluate(
    theory: Theory, phi: Float[Array, "places n"], T: Float[Array, " places"]
) -> tuple[Float[Array, " places"], Float[Array, " places"]]:
    return jax.vmap(theory.V)(phi, T), jax.vmap(theory.light_dof)(T)


def _bath_numbers(model: Model, params: Params) -> list[float]:
    """The numbers that identify a model's `Bath`: its `dof` at fixed T, its ratio and dilution."""
    if (bath := model.bath) is None:
        return []
    dof = [bath.dof(T) if callable(bath.dof) else bath.dof for T in _BATH_TEMPERATURES]
    own = [x(params) if callable(x) else x for x in (bath.ratio, bath.dilution or 0.0)]
    return [float(f"{float(x):.12e}") for x in (*dof, *own)]


def _agree(ours: list[float | None], theirs: list[float | None]) -> bool:
    a, b = np.array(ours, float), np.array(theirs, float)
    return a.shape == b.shape and np.allclose(a, b, rtol=_AGREEMENT, atol=0, equal_nan=True)


@dataclasses.dataclass(frozen=True)
class Identity:
    """What is known of a model and its criterion. Each process works that out for itself."""

    model: Model
    criterion: Criterion
    params: Params
    spread: list[Point]  # a few of the scan's points, evenly spaced in its table
    extremes: list[Point]  # those at which a parameter is least or greatest

    @classmethod
    def of(cls, model: Model, criterion: Criterion, params: Params, scanned: Columns) -> "Identity":
        """The identity for a scan over the columns `scanned`, with the fixed `params`."""
        usable = take(scanned, np.flatnonzero(np.isfinite(list(scanned.values())).all(axis=0)))
        table = np.array(list(usable.values()))
        count = table.shape[1]
        ends = np.union1d(table.argmin(axis=1), table.argmax(axis=1)) if count else slice(0)
        spread = split_points(take(usable, slice(None, None, max(1, -(-count // _POINTS)))))
        extremes = split_points(take(usable, ends))
        return cls(
            model=model, criterion=criterion, params=params, spread=spread, extremes=extremes
        )

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """A hash of the formulas, whatever the parameters. None if they cannot be read."""
        model, vacua = self.model, vacua_of(self.model, self.params)
        with driver("stepped"):  # The plain driver gives its programs other names.
            theory = theory_of(model, self.params, vacua)
        calls_python = theory.V.program.calls_python or theory.light_dof.program.calls_python
        if isinstance(model.potential, Foreign) or calls_python or broken_assumptions:
            return None
        try:
            rule = fingerprint_function(lambda params: vacua_of(model, params), self.params)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, InputError):
            rule = repr(vacua.tolist())  # The vacua are written with NumPy.
        origin, T = np.zeros(vacua.shape[1]), np.float64(0)
        return digest(
            [
                fingerprint_function(model.potential, origin, T, self.params),
                theory.light_dof.program.key,
                np.asarray(theory.light_dof.couplings).tolist(),
                callable(self.criterion) and fingerprint_function(self.criterion, 1.0, 1.0),
                rule,
                np.hstack([np.ravel(part) for part in self._settings()]).tolist(),
                _bath_numbers(model, self.params),
            ]
        )

    @functools.cached_property
    def code(self) -> dict[str, str]:
        """A hash of a NumPy model's code, under its name in a manifest.

        It notices an edit that no probe meets. Each version of Python has other instructions.
        """
        if not isinstance(V := self.model.potential, Foreign):
            return {}
        return {f"code_{sys.implementation.cache_tag}": digest(V.source_code())}

    def _settings(self) -> list[ArrayLike]:
        model = self.model
        return [model.T_max or 0.0, *([model.T_min] if model.T_min else []), *model.symmetries]

    def _values(self, params: Params, is_thorough: bool) -> Iterator[ArrayLike]:
        """V at scattered places. If `is_thorough`, at many, and where a table is known to hold."""
        model, vacua = self.model, np.asarray(vacua_of(self.model, params))
        scale, n = np.abs(vacua).max() or 1.0, vacua.shape[1]
        count = _MORE_PLACES if is_thorough else _PLACES
        unit = np.sin(np.arange(count * (n + 1)) ** 2.0).reshape(count, n + 1)
        phi, T = 1.5 * scale * unit[:, 1:], (model.T_min or 0.0) + scale * unit[:, 0] ** 2
        if is_thorough:
            settings = settings_of(model, params)
            cold = settings.T_min or 0.0
            T = cold + ((settings.T_max or cold + scale) - cold) * unit[:, 0] ** 2
            phi[::2] = np.abs(phi[::2]) / 1.5
        yield vacua
        yield np.array(_bath_numbers(model, params))
        theory = theory_of(model, params, vacua)
        for start in range(0, count, _PLACES):
            yield from _evaluate(theory, phi[start : start + _PLACES], T[start : start + _PLACES])
        if callable(self.criterion):
            yield np.array([self.criterion(100 * t, t) for t in T[1:]])

    def _probe(self, points: list[Point], is_thorough: bool) -> list[float | None]:
        """The model's settings and its values at each of `points`, as one flat list."""
        parts = self._settings()
        for point in points:
            try:
                with np.errstate(all="ignore"):
                    parts.extend(self._values({**self.params, **point}, is_thorough))
            except Exception:  # The scan reports such a point in its row.
                parts.append(np.nan)
        values = np.concatenate([np.ravel(part) for part in parts])
        return [float(value) if np.isfinite(value) else None for value in values]

    @functools.cached_property
    def probes(self) -> dict[str, list[float | None]]:
        """The model's values, with None for NaN, under their names in a manifest."""
        probes = {"probes": self._probe(self.spread, is_thorough=False)}
        if self.fingerprint is None:  # A term may vanish at all but the extreme couplings.
            probes["more_probes"] = self._probe(self.spread + self.extremes, is_thorough=True)
        return probes

    def matches(self, fingerprint: str | None, probes: Mapping[str, Any], is_alike: bool) -> bool:
        """Whether this is the model that has been recorded.

        `is_alike` says that the record comes from this very software, so that the same model must
        have the same fingerprint.
        """
        if self.fingerprint is not None and (is_alike or fingerprint == self.fingerprint):
            return fingerprint == self.fingerprint
        if sum(value is not None for value in self.probes["probes"]) < _PLACES and not is_alike:
            return False  # Too little is known.
        names = ["probes", *(self.probes.keys() & probes.keys())]
        return all(_agree(self.probes[name], probes.get(name, [])) for name in names)
