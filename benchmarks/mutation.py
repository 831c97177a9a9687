"""Mutation testing of the cut-offs, holds and governor: make one small change at a time, and see that a test fails.

python -m benchmarks.mutation [MODULE]...

Exits 1 if a mutant survives without an explanation, or an explanation has outlived its mutant.
"""

import ast
import copy
import importlib
import os
import signal
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# Each module must be pinned by its own file of unit tests.
MODULES = {
    "limits": "test_limits.py",
    "frozen_monitor": "test_frozen_monitor.py",
    "supply_checks": "test_supply_checks.py",
    "protection": "test_protection.py",
    "holds": "test_holds.py",
    "governor": "test_governor.py",
}
_IMPORTERS = ("controller", "regulator", "charge", "scan_checks", "heating")
_TIMEOUT_S = 120
_OPERATORS = {
    ast.Lt: (ast.LtE, ast.GtE),
    ast.LtE: (ast.Lt, ast.Gt),
    ast.Gt: (ast.GtE, ast.LtE),
    ast.GtE: (ast.Gt, ast.Lt),
    ast.Eq: (ast.NotEq,),
    ast.NotEq: (ast.Eq,),
    ast.In: (ast.NotIn,),
    ast.NotIn: (ast.In,),
    ast.Is: (ast.IsNot,),
    ast.IsNot: (ast.Is,),
    ast.Add: (ast.Sub,),
    ast.Sub: (ast.Add,),
    ast.Mult: (ast.Div,),
    ast.Div: (ast.Mult,),
    ast.BitAnd: (ast.BitOr,),
    ast.And: (ast.Or,),
    ast.Or: (ast.And,),
}
_PAIRS = (("min", "max"), ("minimum", "maximum"), ("argmin", "argmax"), ("any", "all"), ("median", "mean"))
_NAMES = dict(_PAIRS) | {second: first for first, second in _PAIRS[:-1]}

_IN_RANGE = "a reading of exactly the limit is in range, and never gets this far"
EXPLAINED = {
    "limits": {"volts <= low_v": _IN_RANGE},
    "protection": {
        "self._good_scan_s, self._failed_scans = (float('-inf'), 1)": "with no good scan yet, any failure is stale",
        "without return _ALL_WELL": "this line only saves time: the rest comes to the same",
    },
    "holds": {"self._blocked_s = 1.0": "every hold sets it when it begins"},
    "frozen_monitor": {
        "rise_v >= 0": "no rise at all is under either limit",
        "_CURVE_POINTS = 10": "it only samples the same stretch of the OCV curve more finely",
    },
}
"""By module and mutated expression, why no test can tell it from the original."""


def variants(node):
    """Each changed copy of one node."""

    def changed(**fields):
        mutant = copy.copy(node)
        vars(mutant).update(fields)
        return mutant

    match node:
        case ast.Compare(ops=[operator]):
            yield from (changed(ops=[other()]) for other in _OPERATORS[type(operator)])
        case ast.BinOp() | ast.BoolOp() | ast.AugAssign():
            yield from (changed(op=other()) for other in _OPERATORS.get(type(node.op), ()))
        case ast.UnaryOp(op=ast.Not() | ast.Invert() | ast.USub()):
            yield node.operand
        case ast.Constant(value=bool()):
            yield changed(value=not node.value)
        case ast.Constant(value=int() | float()):
            yield changed(value=node.value + 1 if isinstance(node.value, int) or not node.value else node.value * 1.1)
        case ast.Call(func=ast.Name(id="abs") | ast.Attribute(attr="abs")):
            yield node.args[0]
        case ast.Call(func=ast.Name(id=name)) if name in _NAMES:
            yield changed(func=ast.Name(_NAMES[name], ast.Load()))
        case ast.Call(func=ast.Attribute(attr=name)) if name in _NAMES:
            yield changed(func=ast.Attribute(node.func.value, _NAMES[name], ast.Load()))
    if isinstance(node, ast.Expr | ast.Return) and not isinstance(node.value, ast.Constant):
        yield ast.Pass()


def mutants(node, context=None):
    """Apply each mutation below `node` in turn, yielding its line and words meanwhile. Messages are spared."""
    for field, value in ast.iter_fields(node):
        children = value if isinstance(value, list) else [value]
        for index, child in enumerate(children):
            if not isinstance(child, ast.AST) or isinstance(child, ast.JoinedStr) or field in ("annotation", "returns"):
                continue
            for mutant in variants(child):
                children[index] = mutant
                setattr(node, field, children if isinstance(value, list) else mutant)
                shown = (context or node) if isinstance(child, ast.Constant) else mutant
                yield (
                    child.lineno,
                    f"without {ast.unparse(child)}" if isinstance(mutant, ast.Pass) else ast.unparse(shown),
                )
            children[index] = child
            setattr(node, field, value)
            yield from mutants(child, node if isinstance(child, ast.Tuple | ast.UnaryOp | ast.keyword) else None)


def passes(module, tree):
    """Run a module's tests in a child process, in which `tree` stands for that module."""
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    try:
        signal.alarm(_TIMEOUT_S)
        os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), 1)
        os.dup2(nowhere, 2)
        name = f"bms.control.{module}"
        for loaded in [*(f"bms.control.{other}" for other in (*MODULES, *_IMPORTERS)), "tests.safety.desk"]:
            sys.modules.pop(loaded, None)
        sys.modules[name] = mutated = types.ModuleType(name)
        exec(compile(ast.fix_missing_locations(tree), name, "exec"), vars(mutated))
        options = ["-x", "--tb=no", "--assert=plain", "--noconftest", "-p", "no:cacheprovider"]
        os._exit(int(pytest.main([*options, str(ROOT / "tests" / "safety" / MODULES[module])])))
    finally:
        os._exit(1)


def main(modules):
    if unknown := set(modules) - set(MODULES):
        sys.exit(f"{unknown.pop()}: expected one of {', '.join(MODULES)}")
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    for heavy in ("tests.conftest", "tests.safety.desk", "hypothesis.strategies"):
        importlib.import_module(heavy)
    problems = 0
    for module in modules or MODULES:
        tree = ast.parse((ROOT / "bms" / "control" / f"{module}.py").read_text())
        if not passes(module, tree):
            sys.exit(f"{module}: its tests fail without any mutation")
        outcomes = [(line, words, passes(module, tree)) for line, words in mutants(tree)]
        survivors, explained = [(line, words) for line, words, passed in outcomes if passed], EXPLAINED.get(module, {})
        print(f"{module}: {len(outcomes)} mutants, {len(outcomes) - len(survivors)} killed", flush=True)
        for line, words in survivors:
            print(f"  line {line}: {words}: {explained.get(words, 'UNEXPLAINED')}")
        for words in set(explained) - {words for _, words in survivors}:
            print(f"  {words}: EXPLAINED, BUT NO SURVIVOR")
        problems += len(set(explained) ^ {words for _, words in survivors})
    return int(problems > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
