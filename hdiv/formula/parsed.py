"""A formula's four parts, checked against the data's names, and then their terms."""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from hdiv.errors import InputError, Notice, listing
from hdiv.formula.evaluation import IN_FORMULAS, Vocabulary
from hdiv.formula.factors import Factor, FactorMaker, Numbers, Piece, ProductMaker, Span
from hdiv.formula.operators import Factors, TermList, Unusable, divide
from hdiv.formula.shifts import Shifted, Timeline, dated_columns, outermost_shifts, shifted_columns
from hdiv.formula.terms import ROLES, Term, constant_term
from hdiv.read.names import Names
from hdiv.read.used import Use, UsedColumns

_EXAMPLE = "A formula looks like 'y ~ x1 + C(region) + [d ~ z1 + z2]'."
ColumnSets: TypeAlias = Collection[frozenset[str]]


class FormulaTerms(NamedTuple):
    by_role: dict[str, list[Term]]
    lost: dict[str, str]
    """What the formula names but gives no column for, with the reason."""
    notices: list[Notice]


class ParsedFormula:
    """Parsing reads no rows. Without `uses_instruments`, the instruments are checked and then left out."""

    def __init__(self, text: str, names: Names, uses_instruments: bool = True) -> None:
        self.text = text
        self._vocabulary = Vocabulary(names, "the formula", IN_FORMULAS)
        self._expansion = TermList()
        self._nodes: dict[str, ast.expr] = {}
        self._uses: dict[str, list[Use]] = {}
        self._uses_instruments = uses_instruments
        try:
            texts = divide(self._vocabulary.plain(text))
            self.parts = {role: self._parse(role, texts[role]) for role in ROLES}
        except Unusable as reason:
            raise self._error(str(reason)) from None
        except (RecursionError, MemoryError):
            raise self._error("it nests too deeply. Make that column in the data") from None
        if not uses_instruments:
            self.parts["instruments"] = []

    @property
    def uses(self) -> list[Use]:
        """The columns to read, each with its form."""
        return list(dict.fromkeys(use for factor in self._factor_texts() for use in self._uses[factor]))

    @property
    def shifted_uses(self) -> list[Use]:
        """Those that lags, leads and differences read."""
        return list(dict.fromkeys(self._vocabulary.shifted_uses))

    @property
    def has_shifts(self) -> bool:
        return bool(self._shifts())

    def shifted(self, columns: UsedColumns, timeline: Timeline) -> dict[str, Shifted]:
        """Those that the terms read, by their text. `columns` holds the `shifted_uses`, on all rows."""
        return shifted_columns(self._vocabulary, self._shifts(), columns, timeline)

    def _shifts(self) -> list[ast.Call]:
        return [call for factor in self._factor_texts() for call in outermost_shifts(self._nodes[factor])]

    def terms(self, columns: UsedColumns) -> FormulaTerms:
        maker = FactorMaker(self._vocabulary, columns, len(self._nodes) + self._vocabulary.basis_columns)
        restore = self._vocabulary.restore
        factors = {text: maker.factor(self._nodes[text], restore(text)) for text in self._factor_texts()}
        self._check_no_ratio(factors)
        self._check_no_square(factors)
        pieces = self._pieces(factors)
        products = ProductMaker(columns)
        for role in ROLES:
            for term, term_pieces in pieces[role].items():
                for piece in term_pieces:
                    products.count(piece, self._source(term))
        by_role = {role: self._columns_of_role(pieces[role], products, len(columns.rows)) for role in ROLES}
        spanned = [term for role in ROLES for term, term_pieces in pieces[role].items() if not term_pieces]
        lost = {self._source(term): "spanned by earlier terms" for term in spanned}
        lost |= {f"{count:,} cells of {source}": "empty" for source, count in products.empty_cells.items()}
        if self._uses_instruments:
            _check_exogenous(
                {role: {self._source(term): self._columns_in(term) for term in self.parts[role]} for role in ROLES}
            )
        return FormulaTerms(by_role, lost, maker.evaluator.notices)

    def _parse(self, role: str, text: str) -> list[Factors]:
        terms = self._expansion.outcome(text) if role == "outcome" else self._expansion.right_side(text)
        for factor in dict.fromkeys(factor for term in terms for factor in term):
            kind = self._expansion.kinds[factor]
            if kind != "value":
                self._nodes[factor] = ast.Name(factor) if kind == "name" else ast.parse(factor, mode="eval").body
                self._uses[factor] = self._vocabulary.uses(self._nodes[factor])
            elif not factor.replace(".", "", 1).isdecimal():
                raise Unusable(f"{factor} is not a column. Put `backticks`, and not quotes, round a name")
        seen = {frozenset[str]()}
        for term in terms:
            if (key := frozenset(self._variable(term))) in seen:
                raise Unusable(f"a number such as in {':'.join(term)} is not a term. For arithmetic, write I(x / 100)")
            seen.add(key)
        return terms

    def _variable(self, term: Factors) -> list[str]:
        """The factors that are not constants."""
        return [factor for factor in term if factor in self._nodes]

    def _factor_texts(self) -> list[str]:
        return list(dict.fromkeys(f for role in ROLES for term in self.parts[role] for f in self._variable(term)))

    def _source(self, term: Factors) -> str:
        if len(term) == 1 and isinstance(node := self._nodes[term[0]], ast.Name):
            return self._vocabulary.column(node.id)
        return self._vocabulary.restore(":".join(term))

    def _pieces(self, factors: Mapping[str, Factor]) -> dict[str, dict[Factors, list[Piece]]]:
        """The controls come first, so C(d):g adds no dummies of g to the endogenous terms if g is a control."""

        def added(role: str, span: Span) -> dict[Factors, list[Piece]]:
            return {term: span.add([factors[f] for f in self._variable(term)]) for term in self.parts[role]}

        controls = Span()
        pieces = {"outcome": added("outcome", Span()), "controls": added("controls", controls)}
        control_terms = set(map(frozenset, self.parts["controls"]))
        control_pieces = {piece for found in pieces["controls"].values() for piece in found}
        for role in ("endogenous", "instruments"):
            pieces[role] = added(role, Span())
            if control_terms.intersection(map(frozenset, self.parts[role])):
                continue  # refused later, as a column with two roles
            repeats = any(piece in control_pieces for found in pieces[role].values() for piece in found)
            # Instruments that overlap the controls do no harm, and only a repeated column has to go.
            if role == "endogenous" or repeats:
                alone, pieces[role] = pieces[role], added(role, Span(controls))
                if role == "endogenous":
                    self._check_not_spanned([term for term in alone if alone[term] and not pieces[role][term]])
        return pieces

    def _check_not_spanned(self, spanned: Sequence[Factors]) -> None:
        if spanned:
            raise InputError(
                f"{self._source(spanned[0])!r} is not identified: it is spanned by its interactions among the "
                "controls. Move those into the square brackets, with instruments of their own, as in "
                "[d + d:g ~ z + z:g]."
            )

    def _columns_of_role(self, pieces: Mapping[Factors, list[Piece]], products: ProductMaker, rows: int) -> list[Term]:
        """A column that is written twice, as x and X, is given once."""
        by_name: dict[str, Term] = {}
        for term, term_pieces in pieces.items():
            for column in self._columns_of(term, term_pieces, products, rows):
                by_name.setdefault(column.name, column)
        return list(by_name.values())

    def _columns_of(self, term: Factors, pieces: Sequence[Piece], products: ProductMaker, rows: int) -> list[Term]:
        if not pieces:  # earlier terms span it
            return []
        source = self._source(term)
        scale = math.prod((float(factor) for factor in term if factor not in self._nodes), start=1.0)
        found = [column for piece in pieces for column in products.terms(piece, source, scale)]
        variable = tuple(self._variable(term))
        # A bare column is named as the data spell it.
        if len(found) == len(variable) == 1 and found[0].name == self._vocabulary.restore(variable[0]):
            return [found[0]._replace(name=self._source(variable))]
        return found or [constant_term(source, rows)]

    def _check_no_ratio(self, factors: Mapping[str, Factor]) -> None:
        """a/b nests b in a. That is what it looks like only where a or b is a category."""
        numbers = {text for text, factor in factors.items() if isinstance(factor, Numbers)}
        for above, below in self._expansion.divisions:
            if any(numbers.intersection(term) for term in above) and any(map(numbers.issuperset, below)):
                a, b = _written(above, ":"), _written(below, ":")
                raise self._error(
                    f"{a}/{b} is not a ratio, but nests {b} in {a}. For the ratio, write "
                    f"I({_written(above, ' * ')}/{_written(below, ' * ')}), and for a product, {a} + {a}:{b}"
                )

    def _check_no_square(self, factors: Mapping[str, Factor]) -> None:
        """x*(x + w) has no x². That loses nothing if x has two values, or if the formula adds the square itself."""
        for text in self._expansion.repeated:
            factor = factors.get(text)
            if isinstance(factor, Numbers) and f"I({text} ** 2)" not in factors and factor.has_square():
                raise self._error(
                    f"{text} times itself is {text} again. For the square, add I({text}**2), and otherwise leave "
                    f"{text} out of one side of the product"
                )

    def _columns_in(self, term: Factors) -> frozenset[str]:
        return frozenset().union(*(dated_columns(self._vocabulary, self._nodes[f]) for f in self._variable(term)))

    def _error(self, reason: str) -> InputError:
        reason = self._vocabulary.restore(reason)
        return InputError(f"Cannot use the formula {self.text!r:.200}: {reason:.300}. {_EXAMPLE}")


def _written(terms: Sequence[Factors], times: str) -> str:
    text = " + ".join(map(times.join, terms))
    return text if len(terms) == len(terms[0]) == 1 else f"({text})"


def _check_exogenous(made_of: Mapping[str, Mapping[str, frozenset[str]]]) -> None:
    """`made_of` gives, for each role and each of its terms, the data's columns that the term reads."""
    suspects = _endogenous_sets(*(made_of[role].values() for role in ("endogenous", "controls", "instruments")))
    suspects |= {columns for columns in made_of["outcome"].values() if len(columns) == 1}
    alone = frozenset().union(*(columns for columns in suspects if len(columns) == 1))
    together = [columns for columns in suspects if len(columns) > 1]
    culprits = {}
    for term, columns in {**made_of["controls"], **made_of["instruments"]}.items():
        if term in made_of["endogenous"] or term in made_of["outcome"]:
            continue  # refused later, as a column with two roles
        if found := (columns & alone).union(*(suspect for suspect in together if suspect <= columns)):
            culprits[term] = found
    if not culprits:
        return
    sources = sorted(frozenset().union(*culprits.values()))
    raise InputError(
        f"{listing(culprits)} {'is' if len(culprits) == 1 else 'are'} taken as exogenous, but built from "
        f"{listing(sources)}, which the formula treats as endogenous or as the outcome. That would bias the "
        "estimates. Make such a term endogenous, with an instrument of its own, as in [d + d:x ~ z + z:x]. If the "
        "endogenous part cancels, as in a leave-out mean, make that column in the data."
    )


def _endogenous_sets(endogenous: ColumnSets, controls: ColumnSets, instruments: ColumnSets) -> set[frozenset[str]]:
    """Sets of columns such that a term built from all of a set is endogenous.

    In [d + d:x ~ ...] that is d alone. In [d:x ~ ...] it is d if x is a control, and d and x together if neither is.
    """
    alone = {columns for columns in endogenous if len(columns) == 1}
    known = frozenset().union(*alone)
    exogenous_alone = frozenset().union(*(columns for columns in (*controls, *instruments) if len(columns) == 1))
    found = set(alone)
    for columns in endogenous:
        if not columns & known:
            rest = columns - exogenous_alone or columns.difference(*instruments)
            found |= {rest} if rest else {frozenset({name}) for name in columns}
    return found
