"""The formulas that a paper prints: the equilibria, F, V, R0 and the centre-manifold coefficients. Imports SymPy."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import sympy as sp

from hivctl.analysis._algebra import MOST_STATES, Algebra, eliminate
from hivctl.analysis._derivation import Derivation, Working, centre_manifold_formulas, endemic_state
from hivctl.analysis._numerics import strong_components
from hivctl.analysis._reproduction import Reproduction, Strain, block_radius
from hivctl.dynamics.latex import PAGE, aligned, width
from hivctl.dynamics.symbolic import IntractableError, tidy, write

_AT_DISEASE_FREE = "A compartment's name in F or V stands for its value at the disease-free state."

_MOST_IN_A_STRAIN = 6
# An entry of F or V with more operations than this reads better in terms of the disease-free compartments.
_LONGEST_ENTRY = 30
# The rest of the page's width is for the left sides of the equations.
_WIDEST_MATRIX = 0.8 * PAGE

Matrices = tuple[sp.Matrix, sp.Matrix]


@dataclass(frozen=True, eq=False, repr=False)
class Symbolic:
    """SymPy expressions in the model's own names, each checked against its numerical value.

    Whatever has no closed form, or only one too long to read, is None. `print` gives it all as text.

    Attributes:
        disease_free: Each compartment's size at the disease-free state.
        compartments: The names of the rows and columns of F and V.
        F: New infections in each row, for each person in each column.
        V: All other movement among those compartments. Where the disease-free state is long or has no closed form,
            F and V hold the names of compartments, which stand for their disease-free sizes.
        r0: The spectral radius of F V^-1.
        r0_by_strain: That of each strain.
        endemic: Each compartment's size at the endemic state, in the parameters alone. Of several states, it is the
            highest stable one. In print it is in terms of R0 and of abbreviations, where that is shorter.
        parameter: The rate of transmission along which `a` and `b` are taken.
        threshold: Its value at which R0 is 1.
        a: Castillo-Chavez and Song's first coefficient there, which is positive if the bifurcation is backward.
        b: Their second. Both are scaled as those of `bifurcation` are.
    """

    disease_free: dict[str, sp.Expr] | None = None
    compartments: list[str] = field(default_factory=list)
    F: sp.Matrix | None = None
    V: sp.Matrix | None = None
    r0: sp.Expr | None = None
    r0_by_strain: dict[str, sp.Expr | None] = field(default_factory=dict)
    endemic: dict[str, sp.Expr] | None = None
    parameter: str | None = None
    threshold: sp.Expr | None = None
    a: sp.Expr | None = None
    b: sp.Expr | None = None
    _holds_compartments: bool = False
    _working: Working = field(default_factory=Working)

    def __repr__(self) -> str:
        paragraphs = self._paragraphs_on_r0() if self.compartments else []
        if self.endemic is None:
            paragraphs.append("The endemic state has no short closed form, or there is none.")
        return "\n\n".join(paragraphs + self._working.paragraphs)

    def _paragraphs_on_r0(self) -> list[str]:
        if self.disease_free is None and self.F is None and self.r0 is None:
            return ["R0 has no short closed form, and nor have F, V and the disease-free state."]
        paragraphs = []
        if self.disease_free is None:
            paragraphs.append("The disease-free state has no short closed form.")
        else:
            occupied = [f"  {name} = {write(size, False)}" for name, size in self.disease_free.items() if size != 0]
            paragraphs.append("\n".join(["Disease-free state, with all other compartments empty:", *occupied]))
        if self.F is None or self.V is None:
            paragraphs.append("F and V are too large to write out.")
        else:
            paragraphs += [self._entries("F", self.F), self._entries("V", self.V)]
        if self._holds_compartments:
            paragraphs.append(_AT_DISEASE_FREE)
        lines = [f"R0 of {name} = {write(number, False)}" for name, number in self._strains().items()]
        lines.append("R0 has no short closed form." if self.r0 is None else f"R0 = {write(self.r0, False)}")
        return [*paragraphs, "\n".join(lines)]

    def _repr_latex_(self) -> str | None:
        return f"$${self.latex()}$$" if self.latex() else None

    def latex(self) -> str:
        """Whatever has a closed form, as one LaTeX `aligned` block that fits the page. Empty if nothing has."""
        at_outset = {x: f"{write(x, True)}^{{0}}" for x in map(sp.Symbol, self.disease_free or ())}
        sizes = zip(at_outset.values(), (self.disease_free or {}).values(), strict=True)
        lines = [(name, write(size, True)) for name, size in sizes if size != 0]
        if self.F is not None and self.V is not None:
            names = at_outset if self._holds_compartments else {}
            lines += [*self._latex_matrix("F", self.F, names), *self._latex_matrix("V", self.V, names)]
        for name, number in self._strains().items():
            lines.append((rf"\mathcal{{R}}_0^{{{write(sp.Symbol(name), True)}}}", write(number, True)))
        if self.r0 is not None:
            lines.append((r"\mathcal{R}_0", write(self.r0, True)))
        lines += self._working.equations
        return aligned(lines) if lines else ""

    def _latex_matrix(self, symbol: str, matrix: sp.Matrix, names: dict[sp.Symbol, str]) -> list[tuple[str, str]]:
        """One too wide for the page is given entry by entry, without its zeros."""
        if width(whole := write(matrix, True, names)) <= _WIDEST_MATRIX:
            return [(symbol, whole)]
        labels = [write(sp.Symbol(name), True) for name in self.compartments]
        entries = sorted(matrix.todok().items())
        return [(f"{symbol}_{{{labels[i]},{labels[j]}}}", write(entry, True, names)) for (i, j), entry in entries]

    def _strains(self) -> dict[str, sp.Expr]:
        """A lone strain's number is R0, and is not given twice."""
        if len(self.r0_by_strain) < 2:
            return {}
        return {name: number for name, number in self.r0_by_strain.items() if number is not None}

    def _entries(self, symbol: str, matrix: sp.Matrix) -> str:
        """Those that are not zero, one to a line, since rows of formulas are too wide for a terminal."""
        lines = [
            f"{symbol}[{self.compartments[row]}, {self.compartments[column]}] = {write(entry, False)}"
            for (row, column), entry in sorted(matrix.todok().items())
        ]
        return "\n".join(lines) or f"{symbol} = 0"


def with_derivations(
    found: Symbolic,
    reproduction: Reproduction,
    disease_free: np.ndarray | None,
    endemic: np.ndarray | None,
    parameters: list[str],
) -> Symbolic:
    """With the endemic state and the centre-manifold coefficients, where they agree with their numerical values.

    The two states are those found numerically, if any. `parameters` are those that raise R0, the strongest first.
    """
    outset = np.zeros(len(reproduction.field.states)) if disease_free is None else _generic(reproduction, disease_free)
    derivation = Derivation(Algebra(reproduction, outset, numeric=False))
    with suppress(IntractableError):
        found = replace(found, endemic=endemic_state(derivation, endemic))
    if found.disease_free is not None:
        with suppress(IntractableError):
            parameter, threshold, a, b = centre_manifold_formulas(derivation, parameters)
            found = replace(found, parameter=parameter, threshold=threshold, a=a, b=b)
    return replace(found, _working=derivation.working())


def closed_forms(reproduction: Reproduction, disease_free: np.ndarray, strains: list[Strain]) -> Symbolic:
    """The disease-free state, F, V and R0. Each formula is kept only if it agrees with the numerical value."""
    field = reproduction.field
    names = [field.states[k] for k in reproduction.carriers]
    by_strain: dict[str, sp.Expr | None] = dict.fromkeys(strain.name for strain in strains)
    if len(names) > MOST_STATES:
        return Symbolic(compartments=names, r0_by_strain=by_strain)
    algebra = Algebra(reproduction, _generic(reproduction, disease_free), numeric=False)
    numbers = reproduction.matrices(disease_free, field.values[0])
    sizes = {x: sp.Float(size) for x, size in zip(algebra.x, disease_free, strict=True)}

    def checked(formula: sp.Basic, expected: np.ndarray | float) -> sp.Basic | None:
        try:
            found = np.array(formula.xreplace(algebra.values | sizes), dtype=complex)
        except TypeError:
            return None
        agrees = np.allclose(found, expected, rtol=1e-8, atol=1e-12 * np.abs(expected).max(initial=0))
        return formula.xreplace(algebra.constants) if agrees else None

    state = None
    matrices = None
    with suppress(IntractableError):
        state = checked(sp.Tuple(*(algebra.shortest(size) for size in algebra.disease_free)), disease_free)
        matrices = _matrices(algebra, algebra.disease_free)
    for strain in strains:
        if matrices is not None and len(strain.rows) <= _MOST_IN_A_STRAIN:
            rows = strain.rows.tolist()
            with suppress(IntractableError):
                radius = _radius(algebra, matrices[0][rows, rows], matrices[1][rows, rows])
                by_strain[strain.name] = checked(radius, block_radius(numbers[0], numbers[1], strain.rows))
    if matrices is None or any(sp.count_ops(entry) > _LONGEST_ENTRY for matrix in matrices for entry in matrix):
        with suppress(IntractableError):
            matrices = _matrices(algebra, [x if x in algebra.healthy else sp.S.Zero for x in algebra.x])
    new = None if matrices is None else checked(matrices[0], numbers[0])
    transfers = None if matrices is None else checked(matrices[1], numbers[1])
    return Symbolic(
        disease_free=None if state is None else dict(zip(field.states, state, strict=True)),
        compartments=names,
        F=new,
        V=transfers,
        r0=None if None in by_strain.values() else _largest(list(by_strain.values())),
        r0_by_strain=by_strain,
        _holds_compartments=any(matrix is not None and matrix.has(*algebra.x) for matrix in (new, transfers)),
    )


def _generic(reproduction: Reproduction, disease_free: np.ndarray) -> np.ndarray:
    """The state, with NaN where it is empty only because a parameter is zero: the formula must keep that part."""
    field = reproduction.field
    values = np.where(field.values[0] == 0, 0.37, 0.93 * field.values[0])
    occupied = disease_free > 0
    for _ in field.states:
        occupied = occupied | (field.flux(field.size * occupied, values)[0] > 0) & ~field.infected
    return np.where(occupied & (disease_free == 0), np.nan, disease_free)


def _matrices(algebra: Algebra, state: list[sp.Expr]) -> Matrices:
    """F and V at a state without infection."""
    new, transfers = (algebra.at_outset(m, state) for m in (algebra.reproduction.F, algebra.reproduction.V))
    return new.applyfunc(algebra.shortest), transfers.applyfunc(algebra.shortest)


def _radius(algebra: Algebra, new: sp.Matrix, transfers: sp.Matrix) -> sp.Expr:
    """The spectral radius of F V^-1."""
    # Sums such as a total rate of exit go through the algebra whole, as they do in a derivation by hand.
    sums: dict[sp.Expr, sp.Symbol] = {}
    new = new.applyfunc(partial(_abbreviate, sums=sums))
    transfers = transfers.applyfunc(partial(_abbreviate, sums=sums))
    meanings = {name: value for value, name in sums.items()}
    entered = [k for k in range(new.rows) if any(entry != 0 for entry in new[k, :])]
    if not entered:
        return sp.S.Zero
    generation = new[entered, :] * eliminate(transfers, sp.eye(new.rows)[:, entered])
    rng = np.random.default_rng(0)
    anywhere = {name: sp.Float(rng.uniform(0.2, 0.8)) for name in algebra.values}
    try:
        sample = np.array(generation.xreplace(meanings).xreplace(anywhere), dtype=complex)
    except TypeError:
        raise IntractableError from None
    radii = []
    for block in strong_components(sample != 0):
        if sample[block[0]].any():
            radius = _block_radius(generation[block.tolist(), block.tolist()], sample[np.ix_(block, block)])
            radii.append(algebra.shortest(radius.xreplace(meanings)))
    return _largest(radii)


def _largest(radii: list[sp.Expr]) -> sp.Expr:
    radii = [radius for radius in dict.fromkeys(radii) if radius != 0] or [sp.S.Zero]
    return radii[0] if len(radii) == 1 else sp.Max(*radii, evaluate=False)


def _abbreviate(entry: sp.Expr, sums: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
    powers = [factor.as_base_exp() for factor in sp.Mul.make_args(entry)]
    return sp.Mul(*((sums.setdefault(b, sp.Dummy()) if b.is_Add else b) ** exponent for b, exponent in powers))


def _block_radius(block: sp.Matrix, sample: np.ndarray) -> sp.Expr:
    """A block of rank one has its trace as its only eigenvalue, and one of rank two gives a quadratic."""
    if not np.isfinite(sample).all():
        raise IntractableError
    sizes = np.abs(np.linalg.eigvals(sample))
    trace = tidy(block.trace())
    rank = int((sizes > 1e-7 * sizes.max()).sum())
    if rank <= 1:
        return trace
    if rank > 2:
        raise IntractableError
    pairs = [(i, j) for i in range(block.rows) for j in range(i)]
    minors = tidy(sp.Add(*(block[i, j] * block[j, i] - block[i, i] * block[j, j] for i, j in pairs)))
    return sp.sqrt(minors) if trace == 0 else (trace + sp.sqrt(trace**2 + 4 * minors)) / 2
