"""`Model`, and its translation into what the kernels take.

A `Model` holds the user's Python function V(phi, T, params). The kernels, which are the compiled
solvers, take a `Theory` instead: V(φ, T) and the degrees of freedom at one set of couplings.
`theory_of` makes it by staging, which runs the function with placeholders and records its
operations. A `Theory` is a pytree, a container of arrays that JAX can pass into compiled code.

A foreign potential is one that is not written in JAX, such as NumPy code or a table (`_foreign`).
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Scalar
from .._compilation.function import Function
from .._compilation.rounds import in_scan
from .._compilation.staging import Foreign, Snapshot, shortest_length, stage
from .._numerics.implicit import frozen
from .._numerics.inputs import as_array, check_field_count
from .._reporting.errors import CtjaxError, InputError, failure, unknown_name
from .._reporting.field_names import FieldNames, as_field_names, check_name_count
from .._reporting.status import Code
from .bath import Bath, Visible
from .names import Dof, OfParams, Params, Potential
from .stand_ins import Replaceable

_WITHOUT_T_MIN = (
    "The two-loop potential is a series in m/T, and has no limit at T = 0. Give its `Model` a "
    "`T_min` somewhat below the transitions, and `vacua` that are rough minima there."
)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Model:
    """A thermal potential with its default parameters.

    Args:
        V: The potential `V(phi, T, params)`, kept as `model.potential`.
        params: The default value of each parameter.
        vacua: Rough zero-temperature minima, or a function of `params` that gives them. They
            set the number of fields and the scale. Mirror images need not be listed.
        T_min: The lowest temperature at which `V` holds. It is never called below it, `vacua`
            are rough minima there, and the history stops there.
        T_max: The temperature at which the history starts. It is found if not given.
        light_dof: The relativistic degrees of freedom that `V` leaves out, as a number or a
            function of T in GeV, such as `ctjax.standard_model_dof`.
        symmetries: Orthogonal matrices under which `V` is invariant. Sign flips are found
            without being declared.
        name: A name for printed results.
        bath: For a dark sector, the visible one at its own temperature. `light_dof` is then dark.
        fields: A name for each entry of `phi`, such as `["h", "s"]`. Tables, notes, errors, figures
            and JSON then use the names, and functions that ask for a field accept them.

    Example:
        >>> def V(phi, T, p):
        ...     return (T**2 - 1) * phi[0] ** 2 - p["E"] * T * phi[0] ** 3 + phi[0] ** 4
        >>> model = ctjax.Model(V, params={"E": 0.3}, vacua=[[0.7]], light_dof=100, fields=["h"])
        >>> model.fields
        ('h',)
    """

    potential: Potential
    params: dict[str, Array]
    vacua: OfParams
    T_max: float | None
    light_dof: Dof
    symmetries: tuple[np.ndarray, ...]
    name: str | None
    T_min: float | None
    bath: Bath | None = None
    fields: FieldNames = None

    def __init__(
        self,
        V: Potential,
        *,
        params: Params,
        vacua: OfParams,
        T_min: float | None = None,
        T_max: float | None = None,
        light_dof: Dof = 0.0,
        symmetries: Sequence[Float[Array, "n n"]] = (),
        name: str | None = None,
        bath: Bath | None = None,
        fields: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(bath, Bath | None):
            raise InputError(f"`bath` must be a `ctjax.Bath`, not {type(bath).__name__}.")
        if not callable(V):
            raise InputError("`Model` takes the potential, a function `V(phi, T, params)`, first.")
        if not isinstance(params, Mapping):
            raise InputError("`params` must be a dict of names and default values; `{}` will do.")
        if T_max is not None and not as_array(T_max, "T_max", 0) > 0:
            raise InputError(f"`T_max` must be positive, not {T_max}.")
        if T_min is not None and not 0 <= as_array(T_min, "T_min", 0) < (T_max or np.inf):
            raise InputError(f"`T_min` must lie from 0 to below `T_max`, not at {T_min}.")
        if not T_min and getattr(V, "needs_T_min", False):
            raise InputError(_WITHOUT_T_MIN)
        if not callable(light_dof):
            as_array(light_dof, "light_dof", 0)
        names = as_field_names(fields)
        if not callable(vacua):
            check_name_count(names, _as_points(vacua).shape[1])
        matrices = tuple(as_array(matrix, "symmetries") for matrix in symmetries)
        values = {key: _as_parameter(key, value) for key, value in params.items()}
        T_min = float(T_min or 0) or None
        if callable(vacua) and names is not None:
            check_name_count(names, _count_at_defaults(vacua, values) or len(names))
        checked = (V, values, vacua, T_max, light_dof, matrices, name, T_min, bath, names)
        for attribute, value in zip(dataclasses.fields(self), checked):
            object.__setattr__(self, attribute.name, value)

    def __repr__(self) -> str:
        name = self.name or getattr(self.potential, "__name__", "V")
        fields = "" if self.fields is None else f", fields={list(self.fields)}"
        return f"Model({name}, {self.params}{fields})"


Model.potential = Replaceable()  # type: ignore[assignment, misc]


def _as_parameter(name: str, value: Array) -> Array:
    array = as_array(value, name)
    return float(array) if isinstance(array, np.ndarray) and array.ndim == 0 else array


def _as_points(vacua: OfParams) -> Float[Array, "k n"]:
    try:
        points = as_array(vacua, "vacua")
    except InputError as error:
        raise InputError(f"{error} Each of the vacua needs the same length.") from None
    points = as_array(points.reshape(1, -1) if points.ndim < 2 else points, "vacua", 2)
    check_field_count(points.shape[1])
    return points


def _count_at_defaults(vacua: Callable[[Params], Array], params: Params) -> int | None:
    """The number of fields; None if the vacua fail at the defaults, which may never be used."""
    try:
        return _as_points(vacua(dict(params))).shape[1]
    except Exception:
        return None


def resolve_params(model: Model, overrides: Params | None) -> dict[str, Array]:
    """The model's parameters, with some replaced. Each solve starts here, and reads afresh."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a `ctjax.Model`, not {type(model).__name__}.")
    if overrides is not None and not isinstance(overrides, Mapping):
        raise InputError("`params` must be a dict of names and values, or None.")
    if isinstance(model.potential, Adapter) and not in_scan():  # A scan reads once.
        model.potential.refresh()
    params = dict(model.params)
    for name, value in (overrides or {}).items():
        if name not in params:
            raise unknown_name("parameter", name, params)
        params[name] = _as_parameter(name, value)
    return params


def vacua_of(model: Model, params: Params) -> Float[Array, "k n"]:
    """The guessed vacua at these parameters."""
    vacua = _as_points(model.vacua(params) if callable(model.vacua) else model.vacua)
    check_name_count(model.fields, vacua.shape[1])
    return vacua


class Settings(NamedTuple):
    """The range of temperature at given couplings, and which minima may be reported."""

    T_min: float | None
    T_max: float | None
    allows: Callable[[np.ndarray], bool] | None


class Adapter(Foreign):
    """A foreign potential that brings settings of its own."""

    def settings(self, params: Params) -> Settings:
        """The potential's own range of temperature and its forbidden minima, at these couplings."""
        raise NotImplementedError

    def refresh(self) -> None:
        """Forget what was read of the user's code."""


def settings_of(model: Model, params: Params) -> Settings:
    """The model's settings. A table's range holds where the model gives none."""
    if not isinstance(V := model.potential, Adapter):
        return Settings(T_min=model.T_min, T_max=model.T_max, allows=None)
    own = V.settings(params)
    if own.T_min is None:
        return own
    return own._replace(T_min=model.T_min or own.T_min or None, T_max=model.T_max or own.T_max)


class Theory(NamedTuple):
    """A model at given parameters, as a pytree."""

    V: Function  # of phi and T
    light_dof: Function  # of T
    rough: tuple[Function, ...] | None = None  # a table's other splines, which give its error
    bath: Visible | None = None
    # With the one-loop prefactor: V without its own fields' static loop, and what that has gained.
    fluctuating: tuple[Function, Function | None] | None = None


def _constant(T: Scalar, value: Array) -> Array:
    return value


def theory_of(model: Model, params: Params, places: Float[Array, "k n"]) -> Theory:
    """Trace the model as it is now. `places` give the number and the size of the fields."""
    shapes, length = (places.shape[1:], ()), shortest_length(frozen(places))
    V = stage(model.potential, shapes, (dict(params),), "The potential", length)
    if has_two_loops(V) and not model.T_min:  # A wrapper has hidden it from `Model`.
        raise InputError(_WITHOUT_T_MIN)
    rough = stage_rough(model.potential, shapes, (dict(params),))
    visible = None
    if (bath := model.bath) is not None:
        ratio, dilution = (x(params) if callable(x) else x for x in (bath.ratio, bath.dilution))
        dilution = None if dilution is None else as_array(dilution, "dilution", 0)
        visible = Visible(
            dof=_stage_dof(bath.dof, "The `dof` of the `Bath`"),
            ratio=as_array(ratio, "ratio", 0),
            dilution=dilution,
        )
    return Theory(
        V=V, light_dof=_stage_dof(model.light_dof, "`light_dof`"), rough=rough, bath=visible
    )


def has_two_loops(V: Function) -> bool:
    """Whether a staged function calls a potential from `two_loop_potential`, however deep."""
    return V.program.calls("static_potential")


def _stage_dof(dof: Dof, what: str) -> Function:
    return stage(dof, ((),), (), what) if callable(dof) else stage(_constant, ((),), (dof,), what)


def stage_rough(
    V: object, shapes: tuple[tuple[int, ...], ...], args: tuple
) -> tuple[Function, ...] | None:
    """The splines that estimate a table's error; None for any other potential."""
    rough = V.rough if isinstance(V, Foreign) else ()
    return tuple(stage(spline, shapes, args, "The potential") for spline in rough) or None


@contextlib.contextmanager
def explained(model: Model, params: Params) -> Iterator[None]:
    """Where V turns out to be NaN, call it with numbers: it may then be able to say why."""
    try:
        yield
    except CtjaxError as error:
        if getattr(model.potential, "rough", None) and error.status in ("not_finite", "phase_lost"):
            raise failure(
                Code.outside_table, str(error).split(f" ({error.status.name})")[0]
            ) from None  # type: ignore[union-attr]
        if error.status == "not_finite":
            vacuum = vacua_of(model, frozen(params))[0]
            T = model.T_min or np.max(np.abs(vacuum))
            try:
                model.potential(jnp.asarray(vacuum), jnp.asarray(T), frozen(params))
            except InputError as cause:
                raise CtjaxError(str(cause), error.status) from None
        raise


def snapshot(model: Model) -> Model:
    """A copy of the model that is read once in each process, and not at every call."""
    frozen_model = copy.copy(model)
    if not isinstance(model.potential, Foreign):
        object.__setattr__(frozen_model, "potential", Snapshot(model.potential))
    if callable(model.light_dof):
        object.__setattr__(frozen_model, "light_dof", Snapshot(model.light_dof))
    if model.bath is not None and callable(model.bath.dof):
        object.__setattr__(
            frozen_model, "bath", dataclasses.replace(model.bath, dof=Snapshot(model.bath.dof))
        )
    return frozen_model


class _Isotherm(NamedTuple):
    """V as a function of φ alone. Unlike a closure, it lets JAX see T and the couplings."""

    V: Function
    T: Scalar

    def __call__(self, phi: Float[Array, " n"]) -> Scalar:
        return self.V(phi, self.T)


def at_temperature(V: Function, T: Scalar) -> PyTree:
    """V at one temperature, as a callable pytree."""
    return _Isotherm(V, T)
