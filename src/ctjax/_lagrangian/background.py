"""The result of `Lagrangian.along`: the tree potential and the species that run in the loop.

`derivation.py` gives the masses as polynomials in the background fields φ and the couplings. This
file wraps them as the functions that `one_loop_potential` takes, grouped into `Bosons` and
`Fermions`, and prints them as a table. A *block* is a set of fields that mix only with each other
(`blocks.py`). A *bare* mass is m²(φ) without the thermal mass Π.
"""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._potential.names import OfParams, Params
from .._potential.species import Bosons, Fermions
from .._reporting.errors import InputError
from .._reporting.results import show, text_table
from .blocks import Block
from .derivation import Derivation, Reader, SortedMasses
from .directions import BACKGROUND
from .expansion import COUPLINGS
from .omitted import OmittedScalars
from .on_shell import OnShell, OperatorTerms
from .reading import Shapes, shapes_of
from .tables import Evaluable

_MOST_MEMBERS = 4  # in a row of the table
_CHANGED = (
    "The Lagrangian's fields now mix otherwise than when `along` was called. Call `along` again."
)


class _Part:
    """The tree or a mass, as a function of `(phi, params)`; or a Π, of `(phi, T, params)`.

    It reads the Lagrangian at each call, and `pick` takes its polynomials from the derivation.

    `layout` is the list of blocks that the species were made for. If it is given, a Lagrangian that
    has since been edited into other blocks is refused.
    """

    background: "Background"  # that it is a part of

    def __init__(
        self, reader: Reader, layout: list | None, pick: Callable[[Derivation], Evaluable]
    ) -> None:
        self.reader, self.layout, self.pick = reader, layout, pick
        self.omitted = OmittedScalars(reader)

    def read_as(self, *args: Array) -> tuple[Reader, Callable[[], Hashable]]:
        """Tell `_compilation/transcript.py` how to check that this part has not changed.

        It returns the reader, and a function that gives the key of the Lagrangian as it is now. All
        parts of one theory have the same reader, so that one reading serves them all.
        """
        return self.reader, lambda: self.reader(shapes_of(args[-1])).key

    def __call__(self, phi: Float[Array, " n"], *rest: Array) -> Array:
        *T, params = rest
        reading, phi = self.reader(shapes_of(params)), jnp.asarray(phi, float)
        if self.layout is not None and reading.derivation.layout != self.layout:
            raise InputError(_CHANGED)
        if phi.shape != (self.reader.n,):
            raise InputError(
                f"The directions have {self.reader.n} field(s), but `phi` has shape {phi.shape}."
            )
        value = self.pick(reading.derivation)(phi, reading.couplings(params), jnp)
        return value * T[0] ** 2 if T else value


def _massless(phi: Float[Array, " n"], params: Params) -> float:
    return 0.0


def species_of(
    known: SortedMasses, part: Callable[..., Callable[..., Array]]
) -> Iterator[Bosons | Fermions]:
    """Yield a species for each stack of like blocks, and then the massless states.

    `part(pick)` makes the function for the polynomials that `pick` takes from the masses. The
    Coleman-Weinberg constant c is 1/2 for transverse vectors, and 3/2 for other bosons.
    """
    for i, stack in enumerate(known.stacks):
        bare = part(lambda d, i=i: d.stacks[i].bare)
        thermal = part(lambda d, i=i: d.stacks[i].thermal)
        dof, first = [block.dof for block in stack.blocks], stack.blocks[0]
        if first.kind == "fermion":
            yield Fermions(bare, dof)
        else:
            c = [0.5 if block.kind == "transverse" else 1.5 for block in stack.blocks]
            yield Bosons(bare, dof, c, thermal if first.is_resummed else None)
    for kind in (Bosons, Fermions):
        if count := known.radiation(kind is Fermions):
            yield kind(_massless, count)


def _whole_species(reader: Reader) -> Iterator[Bosons | Fermions]:
    """Yield the species with one matrix for all scalars, one for the fermions, and so on.

    This serves when the shapes of the parameters are not known, so that no blocks can be found.
    """
    bare = lambda kind: _Part(reader, None, lambda d: d.whole[kind].bare)
    thermal = lambda kind: _Part(reader, None, lambda d: d.whole[kind].thermal)
    yield Bosons(bare("scalar"), dof=1, c=1.5, thermal_mass_sq=thermal("scalar"))
    if ghosts := len(reader.content.group_of):
        yield Bosons(bare("transverse"), dof=2, c=0.5)
        yield Bosons(bare("longitudinal"), dof=1, c=1.5, thermal_mass_sq=thermal("longitudinal"))
        yield Bosons(_massless, dof=-ghosts)
    if reader.content.fermions:
        yield Fermions(bare("fermion"), dof=2)


def _tree_vacuum(derivation: Derivation, couplings: np.ndarray) -> Float[np.ndarray, " n"]:
    """The deepest minimum of the tree along the directions; the origin if there is none."""
    potential = derivation.kept_potential
    tree = potential.coefficients((), couplings, np)[0]
    if potential.escape(tree) is not None:
        return np.zeros(potential.n)
    found = potential.deepest(tree)
    if found.value >= tree[0] - found.rounding:  # The first coefficient is V at the origin.
        return np.zeros(potential.n)
    x = np.where(np.abs(found.x) < 1e-7 * np.max(np.abs(found.x)), 0.0, found.x)
    for image in (np.abs(x), x):  # Of mirror images, the one with positive fields is shown.
        if tree @ potential.terms_at(image) <= found.value + found.rounding:
            return image
    return x


class Background(tuple):
    """What `Lagrangian.along` gives: the pair `(tree, species)`. Print it for a table."""

    _reader: Reader
    _params: Params | None
    _shapes: Shapes | None

    @staticmethod
    def of(reader: Reader, params: Params | None) -> "Background":
        """Derive the masses. `params` are needed only for their shapes."""
        shapes = reader.guess_parameters() if params is None else shapes_of(params)
        species = _whole_species(reader)
        if shapes is not None:
            known = reader(shapes).derivation
            species = species_of(known, functools.partial(_Part, reader, known.layout))
        found = Background((_Part(reader, None, lambda d: d.tree), list(species)))
        found._reader, found._params, found._shapes = reader, {} if shapes == {} else params, shapes
        for part in (found[0], *(s.mass_sq for s in found[1])):
            if isinstance(part, _Part):
                part.background = found
        return found

    @property
    def reader(self) -> Reader:
        """What reads the Lagrangian and its directions."""
        return self._reader

    def is_all_of(self, tree: object, species: Sequence[object]) -> bool:
        """Whether a tree and its species are these, with nothing added or left out."""
        return tree is self[0] and Counter(map(id, species)) == Counter(map(id, self[1]))

    def derivation(self) -> Derivation | None:
        """The masses as they stand now; None if the shapes of the parameters are not known."""
        return None if self._shapes is None else self._reader(self._shapes).derivation

    def counterterms(
        self,
        vacuum: OfParams,
        terms: OperatorTerms | None = None,
        goldstone_mass_sq: OfParams | None = None,
    ) -> OnShell:
        """Counterterms that keep the vevs and the masses of all scalars at their tree values.

        The coefficients c of the operators O solve ∂(V_loop + Σ c O) = ∂²(V_loop + Σ c O) = 0 at
        the vacuum, in every real scalar of the Lagrangian, whether the directions hold it or not.
        Any freedom that is left gets a note, and is used to change the interactions least. Pass
        the result as `counterterms=`, and print `V.counterterms(params)` for the coefficients.

        Args:
            vacuum: The tree-level vacuum along the directions, or a function of `params` that
                gives it. It is refined to the tree's minimum, so it may be rounded.
            terms: `terms(f)` lists real, gauge-invariant operators in the Lagrangian's fields, or
                gives a dict of them by name. By default they are those of the potential.
            goldstone_mass_sq: What replaces m² in the logarithm of a massless boson, in the
                conditions alone: a number or a function of `params`, and by default Q².

        Example:
            >>> higgs = ctjax.models.standard_model.along(lambda phi: {"H": [0, phi[0] / 2**0.5]})
            >>> on_shell = higgs.counterterms([247.0])
            >>> V = ctjax.one_loop_potential(
            ...     *higgs, renorm_scale=173.0, daisy="parwani", counterterms=on_shell
            ... )
            >>> print(list(V.counterterms({})))
            ['|H|^2', '|H|^4']
        """
        return OnShell(self._reader, vacuum, terms, goldstone_mass_sq)

    def table(self, params: Params | None = None, vacuum: Array | None = None) -> str:
        """Each block with its degrees of freedom, its mass and its thermal mass.

        Args:
            params: With them, the table also has numbers: the masses in the vacuum, and Π/T².
            vacuum: By default the deepest minimum of the tree potential that is found.
        """
        params = self._params if params is None else params
        shapes = self._shapes if params is None else shapes_of(params)
        if shapes is None:
            return "A theory with arrays among its parameters. Print `.table(params)`."
        reading = self._reader(shapes)
        derivation, names = reading.derivation, reading.derivation.expansion.names
        name = lambda v: names[v - COUPLINGS] if v >= COUPLINGS else f"phi[{v - BACKGROUND}]"
        rows, lines = [["block", "fields", "dof"]], [f"V = {derivation.tree_terms.text(name)}"]
        if params is not None:
            couplings = np.asarray(reading.couplings(params))
            if vacuum is None:
                vacuum = _tree_vacuum(derivation, couplings)
            vacuum = np.atleast_1d(np.asarray(vacuum, float))
            rows[0] += [f"mass at {show(vacuum, 6)}", "Pi/T^2"]
        for number, block in enumerate(derivation.blocks, 1):
            members = ", ".join(block.members[:_MOST_MEMBERS])
            members += ", ..." if len(block.members) > _MOST_MEMBERS else ""
            rows.append([f"{number} {block.kind}", members, str(block.dof)])
            if params is not None:
                rows[-1] += _numbers(block, vacuum, couplings)
            for label, matrix in (("m^2", block.bare), ("Pi/T^2", block.thermal)):
                for i, j in zip(*np.triu_indices(len(matrix))):
                    place = f"[{i},{j}]" * (len(matrix) > 1)
                    if matrix[i, j]:
                        lines.append(f"{number}: {label}{place} = {matrix[i, j].text(name)}")
        return text_table(rows) + "\n\n" + "\n".join(lines)

    def __repr__(self) -> str:
        return self.table()


def _numbers(block: Block, vacuum: Array, couplings: np.ndarray) -> list[str]:
    """The masses of a block and its Π/T². A negative mass stands for a negative square."""
    bare, thermal = (Evaluable(x)(vacuum, couplings, np) for x in (block.bare, block.thermal))
    squares = np.linalg.eigvalsh(bare)
    squares[np.abs(squares) < 1e-7 * (vacuum @ vacuum)] = 0.0
    columns = (np.sign(squares) * np.sqrt(np.abs(squares)) + 0.0, np.diag(thermal).real)
    return [", ".join(show(x, 6) for x in column) for column in columns]
