"""Formulas, through formulaic. Each is Python code.

A term must give a row the same value whichever other rows are evaluated with it, or predictions
would depend on the places asked for. So the constants that a term takes from the data are kept.
"""

import ast
import keyword
import re
from collections.abc import Collection
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spatlat._types import Array
from spatlat.errors import DataError, ModelError

_QUOTED = r"""'[^']*'|"[^"]*\""""
_WORD = re.compile(rf"{_QUOTED}|`([^`]+)`|(?<![\w.])([^\W\d]\w*)")
_RESPONSE = re.compile(r"(?:(?:np\.)?(log|sqrt)\s*\(\s*(.+?)\s*\)|(.+))", re.S)
_NAME = re.compile(r"""`([^`]+)`|Q\(\s*['"](.+)['"]\s*\)|([\w.]+)""")
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos}
#: Calls that treat each row alone, or whose state formulaic keeps.
_ROW_BY_ROW = {"C", "I", "Q", "Treatment", "Sum", "Helmert", "Diff", "Poly", "abs", "np.where"}
_SUFFIX = "__term"  # ends the names that only formulaic sees


class Sides(NamedTuple):
    response: str | None
    transform: str | None
    terms: str


def sides(formula: Any) -> Sides:
    """A left side is a column, or its `log` or `sqrt`."""
    if not isinstance(formula, str):
        raise ModelError(f"formula must be text, such as 'y ~ x' or '1 + row', not {formula!r}.")
    bare = re.sub(rf"{_QUOTED}|`[^`]*`", lambda found: "_" * len(found[0]), formula)
    left, tilde, _ = bare.partition("~")
    if not tilde or left.count("(") > left.count(")"):
        return Sides(None, None, formula)
    response, terms = formula[: len(left)].strip(), formula[len(left) + 1 :].strip() or "1"
    if not (found := _RESPONSE.fullmatch(response)):
        return Sides(None, None, terms)
    if not (name := _NAME.fullmatch(found[2] or found[3])):
        raise ModelError(
            f"The left side of a formula is a column, or log(column) or sqrt(column), not "
            f"{response!r}; put it in the table as a column, with backticks around an odd name."
        )
    return Sides(name[1] or name[2] or name[3], found[1], terms)


def named_in(formula: str, names: Collection[Any]) -> list[Any]:
    """Those of the names that the formula uses as variables."""
    words = set(re.findall(r"""\bQ\(\s*['"](.+?)['"]""", formula))
    for found in _WORD.finditer(formula):
        if found[1] or not re.match(r"\s*(\(|=(?!=))", formula[found.end() :]):
            words.add(found[1] or found[2])
    words |= set(re.findall(r"\w+(?:\.\w+)+", formula))
    return [name for name in names if str(name) in words]


class Term(NamedTuple):
    name: str
    columns: Array
    #: What it is a product of.
    pieces: set[str]
    #: Those of its variables that have levels.
    factors: list[str]
    variables: list[str]


class Terms:
    """A right-hand side, with what it has learnt from the rows that it was first given."""

    def __init__(self, formula: str, mean: bool, frame: pd.DataFrame, sparse: bool = False) -> None:
        import formulaic

        #: Columns that would hide a function which is called, as carbon's would hide `C`.
        self._hiding = [x for x in set(re.findall(r"(?<![\w.])(\w+)\s*\(", formula)) if x in frame]
        self._keywords = [name for name in frame if keyword.iskeyword(name)] + self._hiding
        text = _WORD.sub(self._alias, formula if mean else f"{formula} - 1")
        #: For each factor that was rewritten, how it was typed.
        self._typed: dict[str, str] = {}
        self._copies: dict[str, str] = {}
        try:
            parsed = formulaic.Formula(text)
            if not isinstance(parsed, formulaic.SimpleFormula):
                raise ValueError("it must be one sum of terms, with no | and at most one ~")
            for factor in (factor for term in parsed for factor in term.factors):
                if factor.eval_method.value == "python":
                    factor.expr = self._rewritten(factor.expr)
            with np.errstate(all="ignore"):
                first = parsed.get_model_matrix(
                    self._table(frame),
                    context=self._context(),
                    **(
                        {"output": "sparse", "na_action": "ignore"}
                        if sparse
                        else {"output": "numpy"}
                    ),
                )
        except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
            raise ModelError(
                f"Cannot evaluate {formula!r} over {', '.join(frame.columns)}: "
                f"{self._reason(error)}."
            ) from None
        self._spec = spec = first.model_spec
        #: If it is sparse, the matrix for those rows.
        self.first = csr_array(first.__wrapped__, dtype=float) if sparse else None
        self.labels = [self._as_typed(name) for name in spec.column_names]
        self.variables = named_in(formula, frame.columns)
        factors = {v for f in spec.factor_contrasts for v in spec.factor_variables[f]}
        self.categorical = {self._as_typed(name) for name in factors}
        #: Whether a term, such as `center(x)`, takes constants from the data.
        self.learns = any(spec.transform_state.values())

    def at(self, frame: pd.DataFrame) -> Array:
        return np.asarray(self._evaluated(self._spec, frame), dtype=float)

    def sparse_at(self, frame: pd.DataFrame, part: int | None = None) -> Any:
        """All the columns, or those of one of the `parts`."""
        spec = self._spec if part is None else self._spec.subset([self._spec.terms[part]])
        return csr_array(self._evaluated(spec, frame).__wrapped__, dtype=float)

    def parts(self) -> list[Term]:
        def used(factors: Any) -> list[str]:
            return named_in(self._as_typed(" + ".join(map(_quoted, factors))), self.variables)

        spec = self._spec
        return [
            Term(
                self._as_typed(str(term)),
                np.array(columns, int),
                {str(factor) for factor in term.factors} - {"1"},
                used(x for x in term.factors if x in spec.factor_contrasts),
                used(term.factors),
            )
            for term, columns in spec.term_indices.items()
        ]

    def _evaluated(self, spec: Any, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(
                    self._table(frame), context=self._context(), na_action="ignore"
                )
        except Exception as error:  # a formula is code, and may raise anything
            raise DataError(
                f"The formula cannot be evaluated at these cells: {self._reason(error)}."
            ) from None

    def unsteady(self, frame: pd.DataFrame, matrix: Array) -> str | None:
        """A term whose value in a row depends on the other rows, as a rank does; if any."""
        rows = np.random.default_rng(0).permutation(len(frame))[: min(len(frame) // 2, 50)]
        for some in (rows, rows[:2]) if self._typed else ():
            try:
                again = self.at(frame.iloc[some].reset_index(drop=True))
            except DataError:
                return next(iter(self._typed.values()))
            same = np.abs(again - matrix[some]) <= 1e-9 * np.abs(matrix).max(axis=0)
            if not same.all():
                return self.labels[same.all(axis=0).argmin()]
        return None

    def _alias(self, found: re.Match[str]) -> str:
        name = found[1] or found[2]
        called = found[2] and found.string[found.end() :].lstrip().startswith("(")
        return name + _SUFFIX if name in self._keywords and not called else found[0]

    def _as_typed(self, text: str) -> str:
        for rewritten in sorted(self._typed, key=len, reverse=True):
            text = text.replace(rewritten, self._typed[rewritten])
        return text.replace(_SUFFIX, "")

    def _reason(self, error: Exception) -> str:
        return self._as_typed(str(error).splitlines()[0].rstrip("."))

    def _rewritten(self, code: str) -> str:
        """Formulaic keeps the state of one of two equal calls, and of no call that it does not
        know. So a repeat gets a name of its own, and any other call goes through `_kept`."""
        odd = re.findall(r"`[^`]+`", code)
        tree = ast.parse(re.sub(r"`[^`]+`", lambda x: f"_{odd.index(x[0])}{_SUFFIX}", code))
        before, seen, numbers = ast.unparse(tree), set(), count()

        def mended(node: Any, callee: bool = False) -> Any:
            text = ast.unparse(node)
            for name, child in ast.iter_fields(node):
                if isinstance(child, list):
                    child[:] = [mended(x) if isinstance(x, ast.AST) else x for x in child]
                elif isinstance(child, ast.expr):
                    setattr(node, name, mended(child, name == "func"))
            function = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if _is_stateful(function):
                if text in seen and function != "Q":
                    node.func = ast.Name(f"{function}{next(numbers)}{_SUFFIX}")
                    self._copies[node.func.id] = function
                seen.add(text)
            elif isinstance(node, ast.Call | ast.Attribute | ast.Subscript) and not (
                callee or _is_row_by_row(function or text)
            ):
                return ast.Call(ast.Name("_kept"), [node, ast.Constant(next(numbers))], [])
            return node

        if (after := ast.unparse(mended(tree))) == before:
            return code
        after = re.sub(rf"\b_(\d+){_SUFFIX}", lambda x: odd[int(x[1])], after)
        self._typed[after] = code
        return after

    def _context(self) -> dict[str, Any]:
        from formulaic.transforms import TRANSFORMS

        copies = {alias: TRANSFORMS[name] for alias, name in self._copies.items()}
        return _FUNCTIONS | copies | {"_kept": _keeper()}

    def _table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Narrow types would overflow or round, and unused levels would make empty terms."""
        wide = {"i": np.int64, "u": np.int64, "f": np.float64}
        kinds = {k: t.kind for k, t in frame.dtypes.items() if not frame[k].hasnans}
        frame = frame.astype({k: wide[kind] for k, kind in kinds.items() if kind in wide})
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        frame = frame.assign(**{k + _SUFFIX: frame[k] for k in self._keywords if k in frame})
        return frame.drop(columns=self._hiding, errors="ignore")


def _quoted(factor: Any) -> str:
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr


def _is_stateful(function: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return getattr(TRANSFORMS.get(function), "__is_stateful_transform__", False)


def _is_row_by_row(name: str) -> bool:
    known = getattr(np, name.removeprefix("np."), None)
    return name in _ROW_BY_ROW or name.startswith("contr.") or isinstance(known, np.ufunc | float)


@cache
def _keeper() -> Any:
    from formulaic.transforms import stateful_transform

    def kept(value: Any, number: int, _state: Any = None) -> Any:
        """A single number, such as `x.mean()`, stays what it first was."""
        return _state.setdefault("value", value) if np.isscalar(value) else value

    return stateful_transform(kept)
