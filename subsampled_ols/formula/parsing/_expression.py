"""One factor's Python expression: which names are columns, and how it may be evaluated."""

import ast
import builtins
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from types import CodeType, ModuleType
from typing import Any, TypeGuard, cast

import numpy as np

from subsampled_ols._helpers.messages import nearest
from subsampled_ols._helpers.types import Named
from subsampled_ols.errors import FormulaError, _NoColumnError
from subsampled_ols.formula import _patsy
from subsampled_ols.formula._limits import MOST_OPERANDS
from subsampled_ols.formula._transforms import BUILTINS
from subsampled_ols.formula.parsing import _arithmetic
from subsampled_ols.formula.parsing._arithmetic import Chain
from subsampled_ols.formula.parsing._indicators import NEAREST

_ABSENT = object()
_ROW_BY_ROW = (np.where, np.clip, np.round, np.nan_to_num, BUILTINS["I"], BUILTINS["C"])
# Calls that fill in missing values on purpose.
_FILLING_WORDS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"),
    *("fmax", "fmin", "nansum", "nanmean", "combine_first", "replace"),
}
_TESTING_WORDS = {
    *("isin", "eq", "ne", "map", "equal", "not_equal"),
    *("contains", "startswith", "endswith", "match", "fullmatch"),
}
_CHOICE_WORDS = {"where", "mask", "select"}
# Calls whose dependence on other rows a few witnesses might not show.
_WHOLE_COLUMN_WORDS = {
    *("shift", "roll", "rolling", "expanding", "ewm", "rank", "ffill", "bfill", "interpolate"),
    *("cumsum", "cumprod", "cummax", "cummin", "diff", "pct_change", "groupby", "qcut"),
}
_HARMLESS_NODES = (
    *(Chain, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple),
    *(ast.Call, ast.keyword, ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)


def not_row_by_row(name: str) -> FormulaError:
    return FormulaError(
        f"{name} is not computed row by row: a row's value depends on other rows, so it would "
        "change with the block size and with new data. Use center(x), standardize(x) or another "
        "stateful transform, or compute the column in the data first."
    )


@dataclass(frozen=True)
class StatefulCall:
    """A call such as ``bs(x, df=4)``, compiled alone so that its state can be learnt."""

    kind: type
    variable: str
    code: CodeType
    columns: tuple[str, ...]
    depth: int  # passes that must be made before this one's
    data_arguments: tuple[int | str, ...]
    text: str  # as the user wrote it, in one spelling


class Expression:
    """A parsed factor. A called name is a function; a bare name is a column, if there is one."""

    def __init__(self, text: str, available: Collection[str], scope: Named, legacy: bool) -> None:
        self.text, self._legacy = text, legacy
        self.variables: dict[str, str] = {}  # the variable that stands for each column
        self._columns: dict[str, str] = {}  # and the reverse
        self.names: dict[str, Any] = {}  # the value of every other name
        self.borrowed: dict[str, Any] = {}  # those of them that came from the caller
        self.calls: list[StatefulCall] = []
        self._available, self._scope = available, scope
        try:
            tree = _arithmetic.parse(text)
            self._bound = _bound_names(tree)
            body = self._resolve(tree)
            self.code = _arithmetic.compiled(body, legacy=legacy)
            self._analyse(body)
        except (SyntaxError, UnicodeError) as error:
            raise FormulaError(f"The term {text[:200]!r} is not valid Python: {error}.") from None
        except (RecursionError, MemoryError):
            raise FormulaError(
                f"The term {text[:60]!r}... is past the limit of {MOST_OPERANDS:,} operands in a "
                "row, or is nested too deeply. Compute it as a column of the data."
            ) from None
        del self._scope

    def _analyse(self, body: ast.expr) -> None:
        text = self.text
        if not self.variables:
            raise FormulaError(
                f"{text!r} uses no column of the data; write columns by their names alone. "
                f"{nearest(text[:200], list(self._available))}"
            )
        self.barred = isinstance(body, Chain) and isinstance(body.operators[-1], ast.BitOr)
        nodes = list(ast.walk(body))
        if any(self._whole_column(node) for node in nodes):
            raise not_row_by_row(text)
        self.row_by_row = self._row_by_row(body)
        self.strict = () if any(map(self._fills_missing, nodes)) else self._strict(body)
        self.harmless = all(self._harmless(node) for node in nodes)
        uses = Counter(self._columns[node.id] for node in nodes if self._is_column(node))
        operands = (part for node in nodes for part in _compared(node) if self._is_column(part))
        self.compared = Counter(self._columns[part.id] for part in operands)
        self.only_compared = {name for name in self.strict if self.compared[name] == uses[name]}
        ranked = (part for node in nodes if _is_by_order(node) for part in _compared(node))
        self.ranked = {self._columns[part.id] for part in ranked if self._is_column(part)}
        self.texts = self._texts(nodes)
        self.literals = self._literals(nodes)
        # For each column, the parts of the expression that test that column alone.
        self.tests: dict[str, list[CodeType]] = {}
        if not self.calls:
            self._find_tests(body)
        self.takes_truth = any(self._columns_in(part) for node in nodes for part in _asked(node))
        self.boxed = isinstance(body, ast.Call) and self._value(body.func) is BUILTINS["C"]
        inner = body.args[0] if isinstance(body, ast.Call) and self.boxed and body.args else body
        # The column itself, if the factor is nothing more than a column or C() of one.
        self.column = next(iter(self.variables)) if self._is_column(inner) else None

    def _texts(self, nodes: list[ast.AST]) -> set[str]:
        """The strings that it mentions, itself or through the caller's variables."""
        values = [node.value for node in nodes if isinstance(node, ast.Constant)]
        for value in self.borrowed.values():
            listed = isinstance(value, list | tuple | set | frozenset | dict | np.ndarray)
            values += list(islice(value, 1000)) if listed and np.iterable(value) else [value]
        return {value for value in values if isinstance(value, str)}

    def _literals(self, nodes: list[ast.AST]) -> dict[str, list[object]]:
        """For each column, the constants with which it is compared as it stands."""
        found: dict[str, list[object]] = {}
        for node in nodes:
            parts = _compared(node) if isinstance(node, ast.Compare) else []
            if isinstance(node, ast.Call) and _compared(node.func):
                parts = [*_compared(node.func), *node.args]
            items = [item for part in parts for item in getattr(part, "elts", [part])]
            values = [value for item in items for value in self._constants(item)]
            for part in filter(self._is_column, parts):
                found.setdefault(self._columns[part.id], []).extend(values)
        return found

    def _constants(self, node: ast.expr) -> list[object]:
        """The numbers and texts for which a constant, or a variable of the caller's, stands."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return [-k for k in self._constants(node.operand) if isinstance(k, int | float)]
        value = node.value if isinstance(node, ast.Constant) else self._value(node)
        values = islice(value, 1000) if isinstance(value, list | tuple | set) else [value]
        return [k for k in values if isinstance(k, str | int | float)]

    def texts_for(self, column: str) -> list[str]:
        return [value for value in self.literals.get(column, ()) if isinstance(value, str)]

    def _find_tests(self, node: ast.AST) -> None:
        columns = self._columns_in(node)
        if len(columns) == 1 and _is_test(node):
            code = _arithmetic.compiled(cast(ast.expr, node), legacy=self._legacy)
            self.tests.setdefault(columns[0], []).append(code)
        elif columns:
            for part in ast.iter_child_nodes(node):
                self._find_tests(part)

    def _resolve(self, node: Any, *, called: bool = False) -> Any:
        if isinstance(node, ast.Name):
            return self._resolve_name(node, called)
        if isinstance(node, ast.Call):
            return self._resolve_call(node)
        for field, value in ast.iter_fields(node):
            if isinstance(value, ast.AST):
                setattr(node, field, self._resolve(value))
            elif isinstance(value, list):
                setattr(
                    node, field, [self._resolve(v) if isinstance(v, ast.AST) else v for v in value]
                )
        return node

    def _resolve_name(self, node: ast.Name, called: bool) -> ast.Name:
        name = node.id
        if name in self._bound:
            return node
        if name in self._available and not called:
            return self._variable(name)
        own = self._scope.get(name, _ABSENT)
        standard = BUILTINS.get(name, getattr(builtins, name, _ABSENT))
        ours = standard is not _ABSENT and own is _patsy.BUILTINS.get(name, standard)
        if own is not _ABSENT and not ours and (callable(own) or not called):
            self.names[name] = self.borrowed[name] = own
        elif standard is not _ABSENT:
            self.names[name] = standard
        elif called:
            cure = "Import or define it first"
            if name in NEAREST:
                cure = f"fixest's {name}() is not supported. {NEAREST[name]}"
            raise FormulaError(f"{self.text} calls {name}(), which is not defined. {cure}.")
        else:
            raise self._no_column(name)
        return node

    def _no_column(self, name: str) -> FormulaError:
        return _NoColumnError(
            f"The data have no column {name!r}. {nearest(name, list(self._available))}"
        )

    def _variable(self, column: str) -> ast.Name:
        variable = self.variables.setdefault(column, f"_column_{len(self.variables)}_")
        self._columns[variable] = column
        return ast.Name(variable, ast.Load())

    def _resolve_call(self, node: ast.Call) -> ast.expr:
        if isinstance(node.func, ast.Name) and node.func.id == "Q" and len(node.args) == 1:
            (argument,) = node.args
            column = getattr(argument, "value", self._scope.get(getattr(argument, "id", "")))
            if str(column) not in self._available:
                raise self._no_column(str(column))
            return self._variable(str(column))
        earlier = len(self.calls)
        node.func = self._resolve(node.func, called=True)
        node.args = [self._resolve(argument) for argument in node.args]
        node.keywords = [self._resolve(keyword) for keyword in node.keywords]
        kind = _patsy.transform_class(self._value(node.func))
        if kind is not None and self._columns_in(node):
            node.func = ast.Name(f"_state_{len(self.calls)}_", ast.Load())
            arguments: list[tuple[int | str, ast.expr]] = [*enumerate(node.args)]
            arguments += [(keyword.arg or "", keyword.value) for keyword in node.keywords]
            depth = max((call.depth + 1 for call in self.calls[earlier:]), default=0)
            data = tuple(key for key, value in arguments if self._columns_in(value))
            code = _arithmetic.compiled(node, legacy=self._legacy)
            text = "".join((ast.get_source_segment(self.text, node) or self.text).split())
            self.calls.append(
                StatefulCall(kind, node.func.id, code, self._columns_in(node), depth, data, text)
            )
        return node

    def _value(self, node: ast.AST) -> Any:
        """What a name, or an attribute of a module, stands for."""
        if isinstance(node, ast.Attribute):
            owner = self._value(node.value)
            return getattr(owner, node.attr, None) if isinstance(owner, ModuleType) else None
        return self.names.get(node.id) if isinstance(node, ast.Name) else None

    def _is_column(self, node: ast.AST) -> TypeGuard[ast.Name]:
        return isinstance(node, ast.Name) and node.id in self._columns

    def _columns_in(self, node: ast.AST) -> tuple[str, ...]:
        present = dict.fromkeys(part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return tuple(self._columns[name] for name in present if name in self._columns)

    def _stateful(self, function: ast.AST) -> StatefulCall | None:
        return next((c for c in self.calls if c.variable == getattr(function, "id", None)), None)

    def _elementwise(self, function: ast.AST) -> bool:
        if (call := self._stateful(function)) is not None:
            return any(call.kind is _patsy.transform_class(f) for f in BUILTINS.values())
        value = self._value(function)
        if isinstance(value, np.ufunc):
            return value.signature is None
        return any(value is known for known in _ROW_BY_ROW)

    def _row_by_row(self, node: ast.AST) -> bool:
        """Whether the expression is certain to treat each row alone, and to work on arrays."""
        if isinstance(node, ast.Constant) or self._is_column(node):
            return True
        if isinstance(node, ast.Name | ast.Attribute):
            return isinstance(self._value(node), int | float | np.number)
        if isinstance(node, ast.Call):
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            if self._stateful(node.func) or self._value(node.func) is BUILTINS["C"]:
                arguments = [argument for argument in arguments if self._columns_in(argument)]
            return self._elementwise(node.func) and all(map(self._row_by_row, arguments))
        if isinstance(node, Chain | ast.UnaryOp | ast.Compare):
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
            product = any(isinstance(op, ast.MatMult) for op in getattr(node, "operators", ()))
            return not product and all(map(self._row_by_row, parts))
        return False

    def _whole_column(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute) and node.attr == "codes":
            return True  # new data may number their categories otherwise
        return (
            isinstance(node, ast.Call)
            and getattr(node.func, "attr", None) in _WHOLE_COLUMN_WORDS
            and bool(self._columns_in(node))
            and all(keyword.arg != "axis" for keyword in node.keywords)
        )

    def _fills_missing(self, node: ast.AST) -> bool:
        """Whether a call may fill in values: one made for it, or any function of the caller's."""
        if not isinstance(node, ast.Call) or self._stateful(node.func):
            return False
        if getattr(node.func, "attr", getattr(node.func, "id", None)) in _FILLING_WORDS:
            return True
        if any(keyword.arg == "fill_value" for keyword in node.keywords):
            return True
        function = self._value(node.func)
        library = str(getattr(function, "__module__", "")).split(".")[0]
        known = library in ("numpy", "pandas", "scipy", "patsy", "builtins")
        foreign = function is not None and not known and not isinstance(function, np.ufunc)
        return foreign and bool(self._columns_in(node))

    def _strict(self, node: ast.AST) -> tuple[str, ...]:
        """The columns used anywhere but in a branch of ``where``, which may not be taken."""
        if self._is_column(node) or isinstance(node, ast.Compare):
            return self._columns_in(node)
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _CHOICE_WORDS:
            parts = list(node.args[:1])
        return tuple(dict.fromkeys(name for part in parts for name in self._strict(part)))

    def _harmless(self, node: ast.AST) -> bool:
        """Whether a node can do nothing but arithmetic, whoever wrote it."""
        if isinstance(node, ast.Name):
            known = node.id in BUILTINS and node.id != "Q"  # patsy's Q inspects the stack
            return known or node.id in self.borrowed or node.id not in self.names
        if isinstance(node, ast.Attribute):
            constant = isinstance(self._value(node), float)
            return self._value(node.value) is np and (constant or self._elementwise(node))
        return isinstance(node, _HARMLESS_NODES)


def _is_test(node: ast.AST) -> bool:
    called = getattr(node.func, "attr", None) if isinstance(node, ast.Call) else None
    return isinstance(node, ast.Compare) or called in _TESTING_WORDS


def _asked(node: ast.AST) -> list[ast.expr]:
    """The operands of which Python asks whether they are true, which a column cannot answer."""
    match node:
        case ast.BoolOp(values=[*operands, _]):
            return operands
        case ast.IfExp(test=operand) | ast.UnaryOp(ast.Not(), operand):
            return [operand]
        case ast.Compare(ops=[_, _, *_] | [ast.In() | ast.NotIn()]):
            return [node]
    return []


def _is_by_order(node: ast.AST) -> bool:
    operators = node.ops if isinstance(node, ast.Compare) else []
    return any(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in operators)


def _compared(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    return [node.value] if isinstance(node, ast.Attribute) and node.attr == "isin" else []


def _bound_names(tree: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    return {
        node.arg if isinstance(node, ast.arg) else node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.arg)
        or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    }


def bare_names(texts: Sequence[str]) -> list[str]:
    """The names that expressions use as data: not called, and not an option of a call."""
    found: dict[str, None] = {}

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            found[node.id] = None
        elif isinstance(node, ast.Call):
            boxed = getattr(node.func, "id", None) in ("C", "factor")
            owner = [] if isinstance(node.func, ast.Name) else [node.func]
            for part in [*owner, *(node.args[:1] if boxed else node.args)]:
                visit(part)
        elif isinstance(node, ast.Subscript):
            visit(node.slice if isinstance(node.slice, ast.Name) else node.value)
        else:
            for child in ast.iter_child_nodes(node):
                visit(child)

    for text in texts:
        try:
            visit(_arithmetic.parse(text))
        except (SyntaxError, UnicodeError, RecursionError, MemoryError):
            continue  # Expression reports it
    return list(found)
