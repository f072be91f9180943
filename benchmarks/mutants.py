"""Mutation testing of the checks: weaken one condition, premise or charge at a time, and see a test fail.

    python -m benchmarks.mutants [PART OF A MUTANT'S NAME ...]

A general tool would make thousands of mutants that only break a check. These make it prove more, which is the fault
that matters. Every mutant is compiled in at once, behind a switch. One run of the tests notes which of them meet a
value that a mutant would change. Each mutant then runs those tests alone, the quickest first, in a forked process.
"""

import ast
import importlib
import json
import os
import signal
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from time import perf_counter
from typing import Any

import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).parents[1]
CHECKS = [*sorted(ROOT.glob("robustmpc/proofs/**/*.py"))]
CHECKS += [ROOT / "lmi" / f"{name}.py" for name in ("exact", "evidence", "interior", "residuals")]
TESTS = ["tests/proofs", "tests/test_lmi/test_checks.py"]
#: One mutant's tests may take this many seconds in all.
PATIENCE = 8.0
_REFUSALS = ("False", "None", "np.inf", "-np.inf", "0.0", "0")


class Switch:
    """Gives a mutant's value if it is the active one, and otherwise notes that it would have mattered."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.active: int | None = None
        self.met: set[int] = set()

    def __call__(self, number: int, value: Any, mutated: Any) -> Any:
        if number == self.active:
            return mutated
        if type(mutated) is not bool or getattr(value, "size", 1) != 1 or bool(value) != mutated:
            self.met.add(number)
        return value


SWITCH = Switch()


class Weakening(ast.NodeTransformer):
    def __init__(self, path: Path) -> None:
        self._file = path.relative_to(ROOT)
        self._function: ast.FunctionDef | None = None

    def _mutant(self, node: ast.expr, mutated: Any, shown: ast.AST | None = None) -> ast.expr:
        """Return the node, with what is inside it weakened too, behind the switch."""
        assert self._function is not None
        text = ast.unparse(shown or node)[:90]
        SWITCH.names.append(f"{self._file}:{(shown or node).lineno} {self._function.name}: {text} -> {mutated}")  # type: ignore[attr-defined]
        number = len(SWITCH.names) - 1
        inner = node if isinstance(node, ast.Name | ast.Constant) else self.visit(node)
        return ast.Call(ast.Name("_SWITCH", ast.Load()), [ast.Constant(number), inner, ast.Constant(mutated)], [])

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer, self._function = self._function, node
        self.generic_visit(node)
        self._function = outer
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if self._function is None or not isinstance(node.op, ast.And):
            return self.generic_visit(node)
        node.values = [
            self.visit(part) if ast.unparse(part).endswith("None") else self._mutant(part, True) for part in node.values
        ]
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        if isinstance(node.op, ast.BitAnd):
            node.value = self._mutant(node.value, True)
            return node
        return self.generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.AST:
        last, is_conjunction = node.body[-1], ast.unparse(node.test).startswith("not (")
        refuses = isinstance(last, ast.Return) and last.value and ast.unparse(last.value) in _REFUSALS
        if self._function is None or not refuses or is_conjunction or ast.unparse(node.test).endswith("is None"):
            return self.generic_visit(node)
        node.test = self._mutant(node.test, False)
        node.body, node.orelse = ([self.visit(line) for line in part] for part in (node.body, node.orelse))
        return node

    def visit_Return(self, node: ast.Return) -> ast.AST:
        is_test = self._function and self._function.returns and ast.unparse(self._function.returns) == "bool"
        if is_test and node.value and not isinstance(node.value, ast.Constant):
            node.value = self._mutant(node.value, True)
            return node
        return self.generic_visit(node)

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        """A condition is left out."""
        if not (isinstance(node.value, ast.Yield) and self._function):
            return self.generic_visit(node)
        return ast.If(self._mutant(ast.Constant(1), 0, node), [self.generic_visit(node)], [])  # type: ignore[list-item]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        place = {"Condition": 1, "_Finding": 0}.get(ast.unparse(node.func))
        if place is None or len(node.args) <= place or isinstance(node.args[place], ast.Starred):
            return self.generic_visit(node)
        if ast.unparse(node.args[place]) == "True":
            return self.generic_visit(node)
        node.args[place] = self._mutant(node.args[place], True, node)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Rounding is not charged, or a tolerance is as wide as what it is a share of."""
        if self._function is not None and node.id == "EPS":
            return self._mutant(node, 1e-120)
        if self._function is not None and node.id.endswith(("TOLERANCE", "FEASIBILITY", "OPTIMALITY", "CEILING")):
            return self._mutant(node, 0.01)
        return node


def install() -> None:
    """From here on, the checks are imported with their mutants."""
    plain = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> Any:
        path = Path(loader.path)
        if path not in CHECKS:
            return plain(loader, name)
        sys.modules[name].__dict__["_SWITCH"] = SWITCH
        tree = Weakening(path).visit(ast.parse(path.read_text()))
        return compile(ast.fix_missing_locations(tree), path, "exec")

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]


def _in_a_fork(item: pytest.Item, active: int | None) -> tuple[bool, set[int]]:
    """Return whether a test passes, and the mutants that it meets. No test leaves a cache behind for the next."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        SWITCH.active = active
        signal.alarm(60)
        passed = not any(report.failed for report in runtestprotocol(item, log=False))
        os.write(writing, json.dumps([passed, sorted(SWITCH.met)]).encode())
        os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        passed, met = json.loads(pipe.read() or "[false, []]")
    os.waitpid(child, 0)
    return passed, set(met)


class Runner:
    """A pytest plug-in that runs the mutants in place of the tests."""

    def __init__(self, wanted: list[str]) -> None:
        self._wanted = wanted
        self.survivors: list[str] = []
        self.tried = 0

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        meeting = defaultdict(list)
        for item in session.items:
            start = perf_counter()
            passed, met = _in_a_fork(item, None)
            if not passed:
                warnings.warn(f"{item.nodeid} fails with no mutant, and is left out", stacklevel=1)
            for number in met if passed else ():
                meeting[number].append((perf_counter() - start, item))
        for number, name in enumerate(SWITCH.names):
            if self._wanted and not any(part in name for part in self._wanted):
                continue
            self.tried += 1
            if all(_in_a_fork(item, number)[0] for item in _affordable(meeting[number])):
                self.survivors.append(name + ("" if meeting[number] else "  (no test meets it)"))
        return True


def _affordable(tests: list[tuple[float, pytest.Item]]) -> Iterator[pytest.Item]:
    """Yield the quickest test of each test function first, since its other cases are much alike."""
    turns, ranked, spent = Counter[str](), [], 0.0
    for seconds, item in sorted(tests, key=lambda test: test[0]):
        function = item.nodeid.partition("[")[0]
        turns[function] += 1
        ranked.append((turns[function] * seconds, seconds, item))
    for _, seconds, item in sorted(ranked, key=lambda test: test[0]):
        if spent < PATIENCE:
            yield item
        spent += seconds


def main() -> None:
    install()
    for path in CHECKS:
        importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    runner = Runner(sys.argv[1:])
    for name in ("scipy.optimize", "robustmpc.controllers.tube.controller", "robustmpc.controllers.robust.controller"):
        importlib.import_module(name)  # once, and not in every fork
    pytest.main(["-q", "-p", "no:xdist", "-p", "no:cacheprovider", *TESTS], [runner])
    print(*runner.survivors, sep="\n")
    print(f"{runner.tried} mutants, {runner.tried - len(runner.survivors)} killed")


if __name__ == "__main__":
    main()
