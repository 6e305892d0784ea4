"""Scripts that run unchanged on CosmoTransitions and on ctjax. `ct` is one of the two packages."""

import numpy as np

SCRIPTS = {}


def script(rtol, atol=0.0, raises=None):
    """Register a script, with the error of CosmoTransitions' numbers in it or its exception."""

    def register(function):
        SCRIPTS[function.__name__] = function, rtol, atol, raises
        return function

    return register


def level(exponent):
    return lambda S, T: S / (T + 1e-100) - exponent


def model(ct, V, vacua, forbids=None, T_max=200.0):
    """A subclass whose whole potential is `V(*fields, T)`."""

    class Polynomial(ct.generic_potential.generic_potential):
        def init(self):
            self.Ndim, self.Tmax = len(vacua[0]), T_max

        def Vtot(self, X, T, include_radiation=True):
            return V(*np.moveaxis(np.asanyarray(X), -1, 0), T)

        V1T_from_X = Vtot

        def approxZeroTMin(self):
            return [np.array(X, float) for X in vacua]

        def forbidPhaseCrit(self, X):
            return forbids is not None and forbids(X)

    return Polynomial()


def higgs(h, T):
    return 0.2 * (T**2 - 80**2) * h**2 - 0.04 * T * h**3 + 0.0125 * h**4


def with_singlet(h, s, T):
    """The singlet turns on continuously between the Higgs's critical point and its nucleation."""
    return higgs(h, T) + 0.3 * (T**2 - 86.8**2) * s**2 + 0.3 * s**4 + 0.05 * h**2 * s**2


def two_sided(h, T):
    """A deeper well at h > 0, and a shallower one at h < 0."""
    return 0.2 * (T**2 - 80**2) * h**2 - 4e-3 * T * h**3 - 6e-3 * h**4 + 1.2e-7 * h**6


def wells(h, T):
    """Minima near h = ±100 and ±200, which are equally deep at T = 100."""
    u = (h / 100) ** 2
    return 1e6 * ((u - 1) ** 2 * (u - 4) ** 2 + 0.1 * (T - 100) * u)


def cubic(ct):
    return model(ct, higgs, [[226]], lambda X: X[0] < -5)


def crossed(ct):
    """Two wells at right angles. The far one, along y, nucleates first."""
    V = lambda x, y, T: higgs(2 * x, T + 1) + higgs(y, T) + 0.2 * x**2 * y**2
    return model(ct, V, [[113, 0], [0, 226]], lambda X: np.any(X < -5))


def one_loop(ct):
    class OneLoop(ct.generic_potential.generic_potential):
        def init(self):
            self.Ndim, self.Tmax, self.renormScaleSq = 1, 150.0, 100.0**2
            self.num_boson_dof, self.num_fermion_dof = 20, 30

        def V0(self, X):
            return 0.005 * (X[..., 0] ** 2 - 100.0**2) ** 2

        def boson_massSq(self, X, T):
            return np.array([0.5, 0.7]) * X**2 + 30.0, np.array([4, 2]), 5 / 6

        def fermion_massSq(self, X):
            return 0.1 * X**2, np.array([4.0])

        def approxZeroTMin(self):
            return [np.array([100.0])]

        def forbidPhaseCrit(self, X):
            return X[0] < -5

    return OneLoop()


def of_phases(phases):
    """What does not depend on the steps: the keys, the ranges, the links and a middle point."""
    return [
        (key, p.key, p.T[[0, -1]], p.valAt(p.T[0] / 2 + p.T[-1] / 2), p.low_trans, p.high_trans)
        for key, p in phases.items()
    ]


def of_instanton(found):
    shapes = found.Phi.shape[1:], len(found.Phi) == len(found.profile1D.R), found.profile1D._fields
    return found._fields, shapes, found.action, found.Phi[0], found.profile1D.R[0]


def of_step(step):
    if step is None or step.get("instanton") is None:
        return step
    return step | {"instanton": of_instanton(step["instanton"])}


def history(m, **options):
    return list(map(of_step, m.findAllTransitions(options)))


def traced(ct, m, points, low, high, **options):
    points = [(np.array(X, float), T) for X, T in points]
    find = ct.transitionFinder.traceMultiMin
    return find(m.Vtot, m.dgradV_dT, m.d2V, points, low, high, 0.1, **options)


def tunnel(ct, m, T_max, phases=None, **options):
    phases = phases or m.getPhases()
    start = phases[ct.transitionFinder.getStartPhase(phases, m.Vtot)]
    find = ct.transitionFinder.tunnelFromPhase
    return of_step(find(phases, start, m.Vtot, m.gradV, T_max, **options))


# Temperatures agree to 1e-3, but the ends of phases, the vevs there and the actions only to 1e-2.
HISTORY = {"rtol": 1e-2, "atol": 0.5}


@script(**HISTORY)
def first_order_history(ct):
    m = cubic(ct)
    return history(m), of_phases(m.phases), m.TcTrans


@script(**HISTORY)
def one_loop_history(ct):
    m = one_loop(ct)
    whole = of_phases(m.getPhases())
    # CosmoTransitions' shooting fails where the symmetric phase ends, so the history stays above.
    m.phases = traced(ct, m, [([0], 30.0), ([110], 30.0)], 30.0, 150.0)
    assert len(steps := history(m)) == 1
    return whole, steps, m.TcTrans


@script(**HISTORY)
def critical_point_of_an_ancestor(ct):
    m = model(ct, with_singlet, [[226, 0]], lambda X: np.any(X < -5))
    return history(m), of_phases(m.phases), m.TcTrans


@script(**HISTORY)
def two_steps_through_a_singlet(ct):
    """The Higgs phase ends where the singlet can leave on either side, and one is forbidden."""

    def V(h, s, T):
        masses = (0.42 * T**2 - 7812) * h**2 + (0.37 * T**2 - 12000) * s**2
        return masses / 2 + (0.129 * h**4 + s**4 + 0.9 * h**2 * s**2) / 4

    m = model(ct, V, [[246, 0]], lambda X: np.any(X < -5), T_max=300.0)
    return history(m), of_phases(m.phases)


@script(**HISTORY)
def keys_follow_the_guesses(ct):
    return [of_phases(model(ct, two_sided, [[h], [-h]]).getPhases()) for h in (260, -260)]


@script(**HISTORY)
def forbidden_phase(ct):
    m = crossed(ct)
    m.getPhases({"forbidCrit": lambda X: X[1] > 5 or np.any(X < -5)})
    return history(m), of_phases(m.phases)


@script(**HISTORY)
def deleted_phase(ct):
    m = crossed(ct)
    del m.getPhases()[0]
    return history(m), m.calcTcTrans()


@script(**HISTORY)
def overridden_getPhases(ct):
    class Hot(type(cubic(ct))):
        def getPhases(self, tracingArgs=None):
            self.phases = traced(ct, self, [([180], 83.0)], 83.0, 120.0)

    m = Hot()
    return history(m), of_phases(m.phases)


@script(**HISTORY)
def overridden_energy_and_critical_points(ct):
    class Own(type(cubic(ct))):
        def energyDensity(self, X, T, include_radiation=True):
            return X[0] ** 2

        def calcTcTrans(self, startHigh=False):
            self.TcTrans = []

    return history(Own())


@script(**HISTORY)
def lower_Tmax(ct):
    m = cubic(ct)
    m.Tmax = 84.0
    return history(m), of_phases(m.phases)


@script(**HISTORY)
def mirror_images_are_phases_of_their_own(ct):
    m = model(ct, wells, [[100]])
    return of_phases(traced(ct, m, [([106], 88.0), ([-202], 88.0), ([202], 88.0)], 86.0, 110.0))


@script(**HISTORY)
def finder_on_given_phases(ct):
    m, finder = model(ct, wells, [[100]]), ct.transitionFinder
    phases = traced(ct, m, [([-202], 88.0), ([-106], 88.0)], 70.0, 110.0)
    critical = finder.findCriticalTemperatures(phases, m.Vtot)
    steps = finder.findAllTransitions(phases, m.Vtot, m.gradV)
    finder.addCritTempsForFullTransitions(phases, critical, steps)
    starts = finder.getStartPhase(phases), finder.getStartPhase(phases, m.Vtot)
    return of_phases(phases), list(map(of_step, steps)), starts


@script(**HISTORY)
def only_the_given_points_are_traced(ct):
    m = model(ct, wells, [[100]])
    return of_phases(traced(ct, m, [([100], 100.0), ([200], 10.0)], 95.0, 105.0))


@script(**HISTORY)
def one_minimum_both_ways(ct):
    m, found = cubic(ct), []
    for stop, step in ((20.0, -0.1), (70.0, 0.1), (150.0, 0.1)):
        one = ct.transitionFinder.traceMinimum(
            m.Vtot, m.dgradV_dT, m.d2V, m.findMinimum(T=50.0), 50.0, stop, step, 0.1
        )
        found.append((one._fields, one.T[[0, -1]], one.X[0], one.dXdT[0], one.overT))
    return found


@script(**HISTORY)
def merged_phases(ct):
    m, Phase = cubic(ct), ct.transitionFinder.Phase

    def piece(key, cold, hot):
        T = np.linspace(cold, hot, 9)
        X = np.array([m.findMinimum(T=t) for t in T])
        return Phase(key, X, T, 0 * X)

    phases = {0: piece(0, 0, 40), 1: piece(1, 30, 70), 2: piece(2, 35, 60)}
    ct.transitionFinder.removeRedundantPhases(m.Vtot, phases)
    return of_phases(phases)


@script(1e-12)
def phases_made_by_hand(ct):
    finder, T = ct.transitionFinder, np.array([3.0, 1.0, 2.0, 4.0, 5.0])
    X = np.stack([np.sin(T), T**2], axis=-1)
    cold, hot, both = (finder.Phase(i, X, T + i, 0 * X) for i in (0, 5, 2))
    hot.addLinkFrom(cold), both.addLinkFrom(cold)
    values = cold.valAt(2.5), cold.valAt(np.array([1.5, 2.5, 4.5])), cold.T, cold.X
    links = [(p.low_trans, p.high_trans) for p in (cold, hot, both)]
    return values, links, finder.secondOrderTrans(hot, cold, "T")


@script(0.0)
def ancestors_in_random_diagrams(ct):
    rng, found = np.random.default_rng(1), []
    for _ in range(200):
        pair = lambda: dict(zip(("high_phase", "low_phase"), rng.permutation(5)[:2].tolist()))
        critical = [pair() | {"Tcrit": T} for T in (5.0, 4.0, 3.0, 2.0)]
        step = pair() | {"Tnuc": rng.uniform(1, 4)}
        ct.transitionFinder.addCritTempsForFullTransitions(
            dict.fromkeys(range(5)), critical, [step]
        )
        found.append(step["crit_trans"])
    return found


@script(1e-12)
def minima_on_a_line(ct):
    f = lambda X, k: np.cos(k * X[..., 0]) + X[..., 1]
    find = ct.transitionFinder.findApproxLocalMin
    return find(f, [0, 0], [10, 1], (2.0,)), find(f, [0, 0], [10, 1], (2.0,), n=31, edge=0.2)


@script(**HISTORY)
def criterion_of_the_script(ct):
    return history(cubic(ct), nuclCriterion=level(60.0), Ttol=1e-4, verbose=False)


@script(**HISTORY)
def tunnelling_at_once(ct):
    return tunnel(ct, cubic(ct), 84.0)


@script(**HISTORY)
def trapped_phase(ct):
    m = cubic(ct)
    return tunnel(ct, m, 200.0, traced(ct, m, [([150], 86.5)], 86.5, 200.0))


@script(**HISTORY)
def history_in_four_dimensions(ct):
    options = {"tunneling_init_params": {"alpha": 3}}
    return tunnel(
        ct, cubic(ct), 200.0, nuclCriterion=lambda S, T: S - 900, fullTunneling_params=options
    )


@script(**HISTORY)
def overlap_angle(ct):
    m = crossed(ct)
    return [tunnel(ct, m, 200.0, overlapAngle=angle) for angle in (0.0, 120.0)]


@script(1e-5, 10.0)  # Its splines of J are good to 2e-6, which is 10 in this V.
def potential_and_its_derivatives(ct):
    m, X, T = one_loop(ct), np.linspace(20, 130, 6).reshape(2, 3, 1), 50.0
    with_radiation = (m.Vtot, m.V1T_from_X, m.energyDensity)
    return (
        [method(X, T, radiation) for method in with_radiation for radiation in (True, False)],
        [m.DVtot(X, T), m.gradV(X, T), m.Vtot(X, np.array([10.0, 20.0, 30.0])), m.massSqMatrix(X)],
    )


@script(1e-3)
def minima_and_curvatures(ct):
    m, X = cubic(ct), np.array([[50.0], [100.0]])
    of_models = ct.generic_potential.funcOnModels(lambda one: one.Tmax, [[m, None], (m, m)])
    minima = m.findMinimum(), m.findMinimum([-80.0], 30.0)
    return minima, m.d2V(X, 60.0), m.dgradV_dT(X, 60.0), m.findT0(), of_models


def quartic(x):
    return 0.25 * x**4 - 0.4 * x**3 + 0.1 * x**2


def quartic_slope(x):
    return x * (x - 0.2) * (x - 1)


def valley(X):
    return quartic(X[..., 0]) + (X[..., 1] - 0.3 * X[..., 0] * (1 - X[..., 0])) ** 2


def full(ct, path=((1.0, 0.0), (0.0, 0.0)), **options):
    gradient = ct.helper_functions.gradientFunction(valley, 1e-4, 2)
    return ct.pathDeformation.fullTunneling(np.array(path), valley, gradient, **options)


@script(5e-3, 2e-3)
def one_field(ct):
    found = []
    for sign, alpha in ((1, 2), (-1, 3)):
        V, dV = lambda x, s=sign: quartic(s * x), lambda x, s=sign: s * quartic_slope(s * x)
        bubble = ct.tunneling1D.SingleFieldInstanton(sign * 1.0, 0.0, V, dV, alpha=alpha)
        profile = bubble.findProfile(xtol=1e-6, phitol=1e-6)
        even = bubble.evenlySpacedPhi(profile.Phi, profile.dPhi, 7, k=1, fixAbs=sign > 0)
        found += [profile._fields, profile.Phi[0], profile.Rerr, bubble.findAction(profile), even]
        found += [bubble.phi_bar, bubble.rscale, bubble.phi_eps, bubble.d2V(0.3)]
    return found


@script(1e-10)
def action_of_a_trial_profile(ct):
    bubble, R = ct.tunneling1D.SingleFieldInstanton(1.0, 0.0, quartic), np.linspace(1, 20, 101)
    return bubble.findAction(bubble.profile_rval(R, np.exp(-R / 4), -np.exp(-R / 4) / 4, None))


@script(1e-2, 1e-2)
def two_fields(ct):
    four = {"tunneling_init_params": {"alpha": 3}}
    bent = full(ct, [(1.0, 0.0), (0.5, 0.07), (0.0, 0.0)], save_all_steps=True)
    first_path = bent.saved_steps[0][0]
    return of_instanton(full(ct)), of_instanton(full(ct, **four)), bent.action, first_path[-1]


@script(1e-9, 1e-9)
def helpers(ct):
    own, X = ct.helper_functions, np.arange(6.0).reshape(3, 2) / 5
    f, k = lambda X, k: np.sin(k * X[..., 0]) * np.exp(X[..., 1]), np.array([1.0, 2.0, 3.0])
    walk = np.cumsum(np.random.default_rng(0).normal(0.3, 1, 40))
    return (
        [own.gradientFunction(f, [0.1, 0.2], 2, order)(X, k[:, None, None]) for order in (2, 4)],
        [own.hessianFunction(f, [0.1, 0.2], 2, order)(X, k=k[:, None]) for order in (2, 4)],
        [own.monotonicIndices(walk), own.monotonicIndices(-walk)],
        own.clampVal(np.arange(6.0), 4, 1),
    )


@script(1e-5, 1e-5)
def thermal_functions(ct):
    own, x, found = ct.finiteT, np.array([0.3, 1.0, 2.5]), []
    for J in (own.Jb, own.Jf):
        found += [J(x, "high", deriv, n) for deriv in range(4) for n in (2, 8)]
        found += [J(x, "low", 0, n) for n in (1, 8)]
        found += [J(x, approx, deriv) for approx in ("exact", "spline") for deriv in (0, 1)]
    theta = np.array([-20.0, -2.0, 5.0])
    exact = own.Jb_exact2(theta), own.Jf_exact2(theta), own.Jb_exact(1.5j)
    return found, exact, own.Jb_spline(theta), own.Jf_spline(theta)


def fails(kind, **calls):
    for name, call in calls.items():
        SCRIPTS[name] = call, 0.0, 0.0, kind


fails(
    TypeError,
    misspelt_tunnelling_option=lambda ct: history(cubic(ct), nuclcriterion=level(100)),
    misspelt_tracing_option=lambda ct: cubic(ct).getPhases({"forbid": None}),
    range_among_the_tracing_options=lambda ct: cubic(ct).getPhases({"tLow": 50.0}),
    misspelt_step=lambda ct: cubic(ct).getPhases({"single_trace_args": {"dtMin": 1.0}}),
    misspelt_bounce_option=lambda ct: history(cubic(ct), fullTunneling_params={"maxIter": 5}),
    misspelt_alpha=lambda ct: full(ct, tunneling_init_params={"Alpha": 3}),
    misspelt_profile_option=lambda ct: full(ct, tunneling_findProfile_params={"points": 3}),
    misspelt_deformation_option=lambda ct: full(ct, deformation_deform_params={"conv": 0.1}),
)
fails(
    AssertionError,
    no_phase_to_start_from=lambda ct: ct.transitionFinder.getStartPhase({}),
    Tmax_below_the_phase=lambda ct: tunnel(ct, cubic(ct), 50.0),
    no_iteration=lambda ct: full(ct, maxiter=0),
    third_order=lambda ct: ct.helper_functions.gradientFunction(valley, 0.1, 2, 3),
)
fails(
    "PotentialError",
    swapped_vacua=lambda ct: ct.tunneling1D.SingleFieldInstanton(0.0, 1.0, quartic),
    swapped_path=lambda ct: full(ct, [(0.0, 0.0), (1.0, 0.0)]),
    no_barrier=lambda ct: ct.tunneling1D.SingleFieldInstanton(1.0, 0.0, lambda x: x**4 - 2 * x**2),
)
fails(NotImplementedError, start_high=lambda ct: cubic(ct).calcTcTrans(True))
fails(RuntimeError, nothing_to_print=lambda ct: cubic(ct).prettyPrintTnTrans())
fails(
    ValueError,
    no_fields=lambda ct: ct.generic_potential.generic_potential(),
    unknown_approximation=lambda ct: ct.finiteT.Jb(1.0, "medium"),
    slope_of_the_series=lambda ct: ct.finiteT.Jf(1.0, "low", 1),
)
