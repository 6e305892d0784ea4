"""`from_cosmotransitions`: a subclass of `generic_potential` as a `Model`.

The class's `init` runs as it is. The numbers that its `Vtot` then uses are the inputs of one traced
formula, and their derivatives in the couplings are differences.

An instance of the class is built for each set of couplings. Its `Vtot` is *traced*: run on
placeholders for the fields and T, and recorded as a formula that JAX can run (`tracing.py`). What
`init` has computed, such as `self.lam`, enters that formula as plain numbers. To differentiate in a
coupling, instances are built at nearby couplings and their numbers compared. If `Vtot` cannot be
traced, all its derivatives are finite differences (`differences.py`).
"""

import copy
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Scalar
from .._compilation.staging import Opaque
from .._compilation.tracers import concrete, is_concrete, is_staging, is_traced
from .._numerics.differences import hessian
from .._numerics.implicit import frozen
from .._potential.model import Adapter, Model, Settings
from .._reporting.errors import InputError, unknown_name
from .._reporting.progress import report
from .coupling_steps import Couplings, by_differences
from .differences import Differences
from .formula import as_function
from .recording import Untraceable
from .source_code import describe_code
from .tracing import Call, Shapes, Traced, Tracer, trace

Instance: TypeAlias = Any  # of the user's class, whose attributes can be anything
Source: TypeAlias = Any  # such a class, an instance of it, or a function that makes an instance
Params = Mapping[str, Scalar]
Vacua = Float[np.ndarray, "k n"]

# `massSqMatrix` differences V0 by `x_eps`, and leaves noise of 1e-5 in the masses. Its stencil is
# exact for a quartic, so it may as well have this share of the field's scale as its step.
TREE_STEP = 1e-2
_MOST_INSTANCES = 64
# An `approxZeroTMin` that calls `Vtot` more often than this is a search from many starts.
_LONG_SEARCH = 2000
_OF_EVERY_CLASS = ("Vtot", "approxZeroTMin")


def is_potential_class(item: object) -> bool:
    """Whether this is a subclass of anyone's `generic_potential`, or an instance of one."""
    return all(callable(getattr(item, name, None)) for name in _OF_EVERY_CLASS)


def _keywords(source: Source) -> Mapping[str, inspect.Parameter] | None:
    """The keywords that make an instance, or None if any will do."""
    is_class = inspect.isclass(source)
    has_constructor = is_class and not source.__init__.__qualname__.startswith("generic_potential.")
    makers = [source.__init__] * has_constructor + [getattr(source, "init", source)]
    found: dict[str, inspect.Parameter] = {}
    for maker in makers:
        given = list(inspect.signature(maker).parameters.values())[is_class:]
        found |= {p.name: p for p in given if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        if all(p.kind != p.VAR_KEYWORD for p in given):
            return found
    return found if is_class and found else None


def _is_instance(source: Source) -> bool:
    return not isinstance(source, type) and is_potential_class(source)


def default_couplings(source: Source) -> dict[str, float]:
    """The keywords of a class or a function whose defaults are numbers."""
    keywords = (_keywords(source) or {}) if callable(source) and not _is_instance(source) else {}
    is_number = lambda x: isinstance(x, numbers.Real) and not isinstance(x, bool)
    return {name: p.default for name, p in keywords.items() if is_number(p.default)}


def _private_copy(instance: Instance) -> Instance:
    """A copy in which methods can store their results without touching the user's instance."""
    own = copy.copy(instance)
    for name, value in vars(instance).items():
        if isinstance(value, np.ndarray | list | dict):
            setattr(own, name, copy.copy(value))
    return own


def _call_of(instance: Instance) -> Call:
    """The call of an instance's `Vtot`, in the form that `tracing.py` takes."""
    return lambda copy, X, T: copy(instance).Vtot(X, T)


def _check_points(instance: Instance, scale: float, count: int) -> list[tuple[np.ndarray, float]]:
    """Points (X, T) all over the model's range. Some fields are zero, small or large."""
    rng = np.random.default_rng(0)
    X = scale * rng.uniform(-1.5, 1.5, (count, instance.Ndim))
    X[count // 2 :] *= rng.choice([0, 1e-2, 1, 1, 5], X[count // 2 :].shape)
    return list(zip(X, instance.Tmax * rng.uniform(0.01, 1, count) ** 2))


class _TreeMasses:
    """The Hessian of an instance's `V0`, in place of the inherited `massSqMatrix`."""

    def __init__(self, instance: Instance, step: float) -> None:
        self.instance, self.step = instance, step

    def __call__(self, X: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "... n n"]:
        return hessian(self.instance.V0, X, self.step)


class _Search:
    """One call of an instance's `approxZeroTMin`. A search can take a minute, and is then kept."""

    def __init__(self, instance: Instance) -> None:
        own, self.calls = _private_copy(instance), 0

        def counted(*args: object, **options: object) -> np.ndarray:
            self.calls += 1
            if self.calls == _LONG_SEARCH:
                report(f"Waiting for `approxZeroTMin` of `{type(instance).__name__}`")
            return type(own).Vtot(own, *args, **options)

        own.__dict__.setdefault("Vtot", counted)
        self.vacua = np.array(own.approxZeroTMin(), float).reshape(-1, instance.Ndim)
        if vars(own)["Vtot"] is counted:
            del own.Vtot
        instance.__dict__.update(vars(own))  # Its other methods may need what the search stored.
        self.scale = float(np.max(np.abs(self.vacua))) or float(instance.Tmax)
        self._instance, self._signature = instance, self._signature_of(instance)

    def _signature_of(self, instance: Instance) -> object:
        """The code and some values of the potential, if the search is worth keeping."""
        if self.calls < _LONG_SEARCH:
            return None
        with np.errstate(all="ignore"):
            values = [instance.Vtot(*point) for point in _check_points(instance, self.scale, 8)]
        return describe_code(instance, _OF_EVERY_CLASS), np.array(values).tobytes()

    def holds_for(self, instance: Instance) -> bool:
        """Whether this is the instance that was searched, or a new one with the same potential."""
        if instance is not self._instance and self._signature is not None:
            if instance.Ndim == self.vacua.shape[1]:
                is_same = self._signature_of(instance) == self._signature
                self._instance = instance if is_same else self._instance
        return instance is self._instance


class ClassPotential(Adapter):
    """`Vtot` of the instance that the couplings make."""

    def __init__(self, source: Source, defaults: Mapping[str, float]) -> None:
        self.source, self.defaults = source, dict(defaults)
        self.__name__ = getattr(getattr(source, "func", source), "__name__", type(source).__name__)
        self._tracer = Tracer(self.__name__)
        self._instance_at = functools.lru_cache(maxsize=_MOST_INSTANCES)(self._build)
        self._searches: dict[tuple[float, ...], _Search] = {}  # by the couplings
        self._scale: float | None = None  # of the fields, at the couplings that were last solved

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ClassPotential, (self.source, self.defaults)

    def source_code(self) -> list[str]:
        honoured = (*_OF_EVERY_CLASS, "init", "forbidPhaseCrit")
        return describe_code(self.instance({}), honoured) + describe_code(self.source)

    def _build(self, *couplings: float) -> Instance:
        """An instance of our own, which has stored whatever its first call of `Vtot` stores."""
        keywords = {
            name: int(x) if isinstance(default, numbers.Integral) and x.is_integer() else x
            for (name, default), x in zip(self.defaults.items(), couplings)
        }
        source = self.source
        try:
            instance = _private_copy(source) if _is_instance(source) else source(**keywords)
            if not is_potential_class(instance):
                raise TypeError(f"it gives {type(instance).__name__}, which has no `Vtot`")
            self._scale = self._scale or self._search(instance, couplings).scale
            method = getattr(type(instance), "massSqMatrix", None)
            if getattr(method, "__qualname__", "") == "generic_potential.massSqMatrix":
                instance.massSqMatrix = _TreeMasses(instance, TREE_STEP * self._scale)
            X, T = np.full(instance.Ndim, self._scale / 2), np.float64(instance.Tmax / 2)
            with np.errstate(all="ignore"):
                instance.Vtot(X, T)
        except Exception as error:
            call = ", ".join(f"{name}={value:.8g}" for name, value in keywords.items())
            message = f"{self.__name__}({call}) raised {type(error).__name__}: {error}"
            raise InputError(message) from error
        return instance

    def _values(self, params: Params) -> list[Scalar]:
        return [params.get(name, default) for name, default in self.defaults.items()]

    def _known(self, params: Params) -> tuple[float, ...]:
        """The couplings, or under `jit` the default ones."""
        values = self._values(params)
        return tuple(map(float, frozen(values) if is_concrete(values) else self.defaults.values()))

    def instance(self, params: Params) -> Instance:
        """The instance for these couplings."""
        return self._instance_at(*self._known(params))

    def refresh(self) -> None:
        self._instance_at.cache_clear()

    def _search(self, instance: Instance, couplings: tuple[float, ...]) -> _Search:
        """Return the result of `approxZeroTMin` at these couplings, from before if it holds."""
        if couplings not in self._searches or not self._searches[couplings].holds_for(instance):
            if len(self._searches) > _MOST_INSTANCES:
                del self._searches[next(iter(self._searches))]
            self._searches[couplings] = _Search(instance)
        return self._searches[couplings]

    def vacua(self, params: Params) -> Vacua:
        """The class's `approxZeroTMin`."""
        return self._search(self.instance(params), self._known(params)).vacua

    def settings(self, params: Params) -> Settings:
        instance = self.instance(params)
        forbids = getattr(instance, "forbidPhaseCrit", None)
        allows = forbids and (lambda x: not np.any(forbids(x)))
        return Settings(T_min=None, T_max=float(instance.Tmax), allows=allows)

    @functools.cached_property
    def _differences(self) -> Differences:
        """The finite differences of `Vtot`. It is NaN at couplings for which the class raises."""

        def potential(couplings: Couplings) -> Callable[..., np.ndarray]:
            try:
                return self._instance_at(*couplings.tolist()).Vtot
            except InputError:
                return lambda X, T: np.nan * T

        return Differences(self.__name__, potential, (self.instance({}).Ndim,), is_thermal=True)

    def _numbers(self, traced: Traced, shapes: Shapes, couplings: Couplings) -> np.ndarray:
        """The numbers of a trace at other couplings. They are NaN if its formula changes too."""
        try:
            moved = trace(_call_of(self._instance_at(*couplings.tolist())), shapes)
        except (InputError, Untraceable):
            return np.nan * traced.numbers
        return moved.numbers if moved.formula == traced.formula else np.nan * traced.numbers

    def prepared(self, shapes: Shapes, args: PyTree, length: Scalar) -> tuple[Callable, PyTree]:
        """Return the function that the solvers use in place of `Vtot`, and its arguments.

        That is the traced formula with its numbers. It is finite differences of `Vtot` if tracing
        fails, or if a small step either way in a differentiated coupling changes the formula
        itself.
        """
        (params,) = args
        instance, values, known = self.instance(params), self._values(params), self._known(params)
        self._scale = scale = self._search(instance, known).scale
        if isinstance(masses := vars(instance).get("massSqMatrix"), _TreeMasses):
            masses.step = TREE_STEP * scale
        shapes, points = ((instance.Ndim,), ()), functools.partial(_check_points, instance, scale)
        traced = self._tracer.read(_call_of(instance), shapes, points)
        if traced is not None and not is_traced(values):
            return as_function(traced.formula), (traced.numbers,)
        self._differences.start_afresh()
        if traced is not None:
            own_numbers = functools.partial(self._numbers, traced, shapes)
            step = functools.partial(self._differences.coupling_step, scale)
            if _keeps_its_formula(own_numbers, step, np.array(known), values):
                numbers = by_differences(own_numbers, step, len(traced.numbers), values)
                return as_function(traced.formula), (numbers,)
        return Opaque(self._differences, scale), tuple(values)

    def __call__(self, phi: Float[Array, "... n"], T: Scalar, params: Params) -> Scalar:
        self.refresh()
        if not is_traced((phi, T, params)) and not is_staging():
            value = self.instance(params).Vtot(np.array(phi, float), np.float64(concrete(T)))
            return jnp.asarray(np.real(value), float).reshape(np.shape(phi)[:-1])
        function, args = self.prepared((), (params,), None)
        return function(jnp.asarray(phi, float), jnp.asarray(T, float), *args)


def _keeps_its_formula(
    own_numbers: Callable[[Couplings], np.ndarray],
    step: Callable[[Couplings, int], float],
    here: Couplings,
    values: Sequence[Scalar],
) -> bool:
    """Whether a step to one side, in each coupling that JAX follows, changes only the numbers."""
    axes = np.eye(len(here))
    moves = [step(here, i) * axes[i] for i, value in enumerate(values) if is_traced(value)]
    is_kept = lambda couplings: not np.all(np.isnan(own_numbers(couplings)))
    return all(is_kept(here + move) or is_kept(here - move) for move in moves)


def _missing_dof(instance: Instance, X: np.ndarray) -> float:
    """Count the degrees of freedom that the class declares but its `Vtot` leaves out.

    They are `num_boson_dof` and `num_fermion_dof` less the species that have masses, with 7/8 for a
    fermion. They count only if `Vtot` does not change with the declared number.
    """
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
    source: Source,
    params: Mapping[str, float] | None = None,
    *,
    light_dof: float | Callable[[Scalar], Scalar] | None = None,
    fields: Sequence[str] | None = None,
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
        fields: As in `Model`, a name for each of the class's `Ndim` fields.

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
    is_instance = _is_instance(source)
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
    if light_dof is None:
        light_dof = _missing_dof(instance, potential.vacua({})[0])
    return Model(
        potential,
        params=params,
        vacua=potential.vacua,
        T_max=float(instance.Tmax),
        light_dof=light_dof,
        name=type(instance).__name__,
        fields=fields,
    )
