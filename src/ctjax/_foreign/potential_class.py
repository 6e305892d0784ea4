"""`from_cosmotransitions`: a subclass of `generic_potential` as a `Model`.

The class's `init` runs as it is. The numbers that its `Vtot` then uses are the inputs of one traced
formula, and their derivatives in the couplings are differences.
"""

import copy
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._compilation.staging import Opaque
from .._compilation.tracers import concrete, is_concrete, is_staging, is_traced
from .._numerics.implicit import frozen
from .._potential.model import Adapter, Model, Settings
from .._reporting.errors import InputError, unknown_name
from .batches import Batches
from .differences import Differences, by_differences, coupling_step
from .formula import in_jax, trace
from .numpy_function import Route
from .recording import Untraceable
from .stencils import hessian

# `massSqMatrix` differences V0 by `x_eps`, and leaves noise of 1e-5 in the masses. Its stencil is
# exact for a quartic, so it may as well have this share of the field's scale as its step.
_TREE_STEP = 1e-2
_MOST_INSTANCES = 64
_OF_EVERY_CLASS = ("Vtot", "approxZeroTMin")


def is_potential_class(item: Any) -> bool:
    """Whether this is a subclass of anyone's `generic_potential`, or an instance of one."""
    return all(callable(getattr(item, name, None)) for name in _OF_EVERY_CLASS)


def _keywords(source: Any) -> Mapping[str, inspect.Parameter] | None:
    """The keywords that make an instance; None if any will do."""
    own_constructor = isinstance(source, type) and not source.__init__.__qualname__.startswith(  # type: ignore[misc]
        "generic_potential."
    )
    makers = [source.__init__] * own_constructor + [getattr(source, "init", source)]
    found: dict[str, inspect.Parameter] = {}
    for maker in makers:
        given = list(inspect.signature(maker).parameters.values())[isinstance(source, type) :]
        found |= {p.name: p for p in given if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        if all(p.kind != p.VAR_KEYWORD for p in given):
            return found
    return found if isinstance(source, type) and found else None


def default_couplings(source: Any) -> dict[str, Any]:
    """The keywords of a class or a function whose defaults are numbers."""
    is_maker = isinstance(source, type) or (callable(source) and not is_potential_class(source))
    keywords = (_keywords(source) or {}) if is_maker else {}
    is_number = lambda x: isinstance(x, numbers.Real) and not isinstance(x, bool)
    return {name: p.default for name, p in keywords.items() if is_number(p.default)}


def _value(copy: Callable[[Any], Any], instance: Any, X: Any, T: Any) -> Any:
    return copy(instance).Vtot(X, T)


class ClassPotential(Adapter):
    """`Vtot` of the instance that the couplings make."""

    def __init__(self, source: Any, defaults: Mapping[str, Any]) -> None:
        self.source, self.defaults = source, dict(defaults)
        self.is_instance = not isinstance(source, type) and is_potential_class(source)
        self.__name__ = getattr(getattr(source, "func", source), "__name__", type(source).__name__)
        self._route = Route(f"`{self.__name__}`")
        self._remembered = functools.lru_cache(maxsize=_MOST_INSTANCES)(self._build)
        self._vacua: dict[int, tuple[Any, np.ndarray]] = {}  # Some classes take long to find them.
        self._scale: float | None = None  # of the fields, at the couplings that were last solved

    def __reduce__(self) -> Any:
        return ClassPotential, (self.source, self.defaults)

    def _build(self, *values: float) -> Any:
        """An instance of our own, which has stored whatever its first call stores."""
        keywords = {
            name: int(x) if isinstance(self.defaults[name], numbers.Integral) and x == int(x) else x
            for name, x in zip(self.defaults, map(float, values))
        }
        try:
            instance = _private_copy(self.source) if self.is_instance else self.source(**keywords)
            if not is_potential_class(instance):
                raise TypeError(f"it gives {type(instance).__name__}, which has no `Vtot`")
            self._scale = self._scale or self._scale_of(instance)
            method = getattr(type(instance), "massSqMatrix", None)
            if getattr(method, "__qualname__", "") == "generic_potential.massSqMatrix":
                instance.massSqMatrix = _TreeMasses(instance, _TREE_STEP * self._scale)
            with np.errstate(all="ignore"):
                instance.Vtot(
                    np.full(instance.Ndim, self._scale / 2), np.float64(instance.Tmax / 2)
                )
        except Exception as error:
            call = ", ".join(f"{name}={value:.8g}" for name, value in keywords.items())
            raise InputError(
                f"{self.__name__}({call}) raised {type(error).__name__}: {error}"
            ) from error
        return instance

    def _values(self, params: Mapping[str, Any]) -> list[Any]:
        return [params.get(name, default) for name, default in self.defaults.items()]

    def _known(self, values: list[Any]) -> list[float]:
        """The couplings, or under `jit` the default ones."""
        return list(map(float, frozen(values) if is_concrete(values) else self.defaults.values()))

    def instance(self, params: Mapping[str, Any]) -> Any:
        """The instance for these couplings."""
        return self._remembered(*self._known(self._values(params)))

    def refresh(self) -> None:
        self._remembered.cache_clear()
        self._vacua.clear()

    def _vacua_of(self, instance: Any) -> np.ndarray:
        if id(instance) not in self._vacua:
            found = np.array(instance.approxZeroTMin(), float).reshape(-1, instance.Ndim)
            self._vacua[id(instance)] = instance, found
            if len(self._vacua) > _MOST_INSTANCES:
                del self._vacua[next(iter(self._vacua))]
        return self._vacua[id(instance)][1]

    def _scale_of(self, instance: Any) -> float:
        return float(np.max(np.abs(self._vacua_of(instance)))) or float(instance.Tmax)

    def vacua(self, params: Mapping[str, Any]) -> np.ndarray:
        """The class's `approxZeroTMin`."""
        return self._vacua_of(self.instance(params))

    def settings(self, params: Mapping[str, Any]) -> Settings:
        instance = self.instance(params)
        forbids = getattr(instance, "forbidPhaseCrit", None)
        return Settings(None, float(instance.Tmax), forbids and (lambda x: not np.any(forbids(x))))

    @functools.cached_property
    def _batches(self) -> Batches:
        return Batches((self.instance({}).Ndim,), True)

    @functools.cached_property
    def _differences(self) -> Differences:
        def table(x: np.ndarray, couplings: np.ndarray) -> np.ndarray:
            try:
                return self._batches(self._remembered(*couplings.tolist()).Vtot, x)
            except InputError:
                return np.full(len(x), np.nan)

        return Differences(table, self.instance({}).Ndim, True)

    def prepared(self, shapes: Any, args: Any, length: Any) -> tuple[Any, Any]:
        instance, values = self.instance(args[0]), self._values(args[0])
        own_shapes, scale = ((instance.Ndim,), ()), self._scale_of(instance)
        self._scale = scale
        if isinstance(masses := vars(instance).get("massSqMatrix"), _TreeMasses):
            masses.step = _TREE_STEP * scale
        call = lambda instance: lambda copy, X, T: _value(copy, instance, X, T)

        def points(count: int) -> list[Any]:
            rng = np.random.default_rng(0)
            X = scale * rng.uniform(-1.5, 1.5, (count, instance.Ndim))
            X[count // 2 :] *= rng.choice([0, 1e-2, 1, 1, 5], X[count // 2 :].shape)
            return list(zip(X, instance.Tmax * rng.uniform(0.01, 1, count) ** 2))

        traced = self._route.read(call(instance), own_shapes, points)

        def own_numbers(couplings: np.ndarray) -> np.ndarray:
            """NaN where the couplings change the formula itself."""
            assert traced is not None
            try:
                moved = trace(call(self._remembered(*couplings.tolist())), own_shapes)
            except (InputError, Untraceable):
                return np.nan * traced.numbers
            return moved.numbers if moved.formula == traced.formula else np.nan * traced.numbers

        if traced is not None and not is_traced(values):
            return in_jax(traced.formula), (traced.numbers,)
        if traced is not None and self._keeps_its_formula(own_numbers, values):
            numbers = by_differences(own_numbers, len(traced.numbers), values)
            return in_jax(traced.formula), (numbers,)
        self._batches.forget()
        return Opaque(self._differences, scale), tuple(values)

    def _keeps_its_formula(self, own_numbers: Callable[..., Any], values: list[Any]) -> bool:
        """Whether a step in each coupling that moves changes only the numbers."""
        here = np.array(self._known(values))
        steps = np.diag([coupling_step(x) for x in here])[list(map(is_traced, values))]
        return all(
            any(not np.all(np.isnan(own_numbers(here + sign * step))) for sign in (1, -1))
            for step in steps
        )

    def __call__(self, phi: Any, T: Any, params: Mapping[str, Any]) -> Any:
        self._remembered.cache_clear()
        if not is_traced((phi, T, params)) and not is_staging():
            value = self.instance(params).Vtot(np.array(phi, float), np.float64(concrete(T)))
            return jnp.asarray(np.real(value), float).reshape(np.shape(phi)[:-1])
        function, args = self.prepared(None, (params,), None)
        return function(jnp.asarray(phi, float), jnp.asarray(T, float), *args)


class _TreeMasses:
    """The Hessian of an instance's `V0`."""

    def __init__(self, instance: Any, step: float) -> None:
        self.instance, self.step = instance, step

    def __call__(self, X: Any) -> Any:
        return hessian(self.instance.V0, X, self.step)


def _private_copy(instance: Any) -> Any:
    own = copy.copy(instance)
    for name, value in vars(instance).items():
        if isinstance(value, np.ndarray | list | dict):
            setattr(own, name, copy.copy(value))
    return own


def _missing_dof(instance: Any, X: np.ndarray) -> float:
    """The plasma that `num_boson_dof` and `num_fermion_dof` declare, and `Vtot` leaves out."""
    T, total = np.float64(instance.Tmax), 0.0
    for name, weight, species in (
        ("num_boson_dof", 1.0, lambda: instance.boson_massSq(X, T)),
        ("num_fermion_dof", 7 / 8, lambda: instance.fermion_massSq(X)),
    ):
        if (declared := getattr(instance, name, None)) is not None:
            other = _private_copy(instance)
            setattr(other, name, declared + 1)
            if other.Vtot(X, T) == instance.Vtot(X, T):
                masses, dof, *_ = species()
                total += weight * (declared - np.sum(dof * np.ones(np.shape(masses)[-1:])))
    return float(total)


def _warn_of_unused_methods(kind: type) -> None:
    """Name the steps of the solution that a class overrides, since a `Model` has its own."""
    steps = ("getPhases", "calcTcTrans", "findAllTransitions", "gradV", "d2V", "energyDensity")
    home = lambda name: getattr(getattr(kind, name, None), "__qualname__", "generic_potential.")
    if own := [f"`{name}`" for name in steps if not home(name).startswith("generic_potential.")]:
        warnings.warn(
            f"{kind.__name__} overrides {', '.join(own)}, which a `ctjax.Model` does not call: it "
            "finds its phases and its history from `Vtot` alone. To keep the class's own steps, "
            "derive it from `ctjax.cosmotransitions` and call its `findAllTransitions`.",
            stacklevel=3,
        )


def from_cosmotransitions(
    source: Any, params: Mapping[str, Any] | None = None, *, light_dof: Any = None
) -> Model:
    """A `Model` from an unedited CosmoTransitions class.

    It honours `Vtot` and all that this calls, `Tmax`, `approxZeroTMin`, `forbidPhaseCrit`,
    `num_boson_dof` and `num_fermion_dof`. `Vtot` is traced or differenced, as by `from_numpy`.

    Args:
        source: A subclass of `generic_potential`, a function of keywords that returns an
            instance, or an instance, which then has no couplings.
        params: The keywords that become couplings, with their values. By default, those of `init`
            or of the function whose defaults are numbers.
        light_dof: As in `Model`, in place of what the class declares.

    Example:
        >>> from ctjax.cosmotransitions import generic_potential
        >>> class Cubic(generic_potential.generic_potential):
        ...     def init(self, E=0.04):
        ...         self.Ndim, self.Tmax, self.E = 1, 200.0, E
        ...     def Vtot(self, X, T, include_radiation=True):
        ...         h = np.asanyarray(X)[..., 0]
        ...         return 0.2 * (T**2 - 80**2) * h**2 - self.E * T * h**3 + 0.0125 * h**4
        ...     def approxZeroTMin(self):
        ...         return [np.array([226.0])]
        >>> model = ctjax.from_cosmotransitions(Cubic)
        >>> print(model.params, f"{ctjax.find_transitions(model).transitions[0].T_nuc:.4f}")
        {'E': 0.04} 85.4558
    """
    is_instance = not isinstance(source, type) and is_potential_class(source)
    if not is_potential_class(source) and (isinstance(source, type) or not callable(source)):
        raise InputError(
            "`from_cosmotransitions` takes a subclass of `generic_potential`, an instance of one "
            f"or a function that returns one, not {source!r}."
        )
    if params is not None and not isinstance(params, Mapping):
        raise InputError("`params` must be a dict of keywords and their values.")
    if is_instance and params:
        raise InputError("An instance has its couplings built in. Pass its class with `params`.")
    keywords = {} if is_instance else _keywords(source)
    params = default_couplings(source) if params is None else params
    for name, value in params.items():
        if keywords is not None and name not in keywords:
            raise unknown_name("keyword", name, keywords)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fi":
            raise InputError(
                f"{name!r} must be a number to be a coupling. Fix any other keyword with "
                "`functools.partial`."
            )
    potential = ClassPotential(source, params)
    instance = potential.instance({})
    _warn_of_unused_methods(type(instance))
    return Model(
        potential,
        params=params,
        vacua=potential.vacua,
        T_max=float(instance.Tmax),
        light_dof=_missing_dof(instance, potential.vacua({})[0])
        if light_dof is None
        else light_dof,
        name=type(instance).__name__,
    )
