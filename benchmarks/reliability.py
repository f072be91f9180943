"""Questions with known answers on slow, stiff and badly realised plants, and plain cvxpy on the robust steps."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from joblib import Parallel, delayed

import robustmpc as rm
from benchmarks import hostile_designs, hostile_loops, hostile_proofs, plain_cvxpy, questions
from robustmpc.files.output import markdown_text

QUESTIONS = (*questions.STEPS, *questions.OTHERS)
OUTCOMES = ("right", "loose", "undecided", "refused", "wrong")
#: cvxpy's answers count as wrong only past this relative violation. Ours must have none, in exact arithmetic.
LENIENCE = 1e-6


def judge(seed: int) -> str:
    """Return the outcome of one question. The seed picks its kind in turn, and all that is random in it."""
    kind, rng = seed % len(QUESTIONS), np.random.default_rng(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if kind < len(questions.STEPS):
                return questions.step(*questions.STEPS[kind](rng))
            return questions.OTHERS[kind - len(questions.STEPS)](rng)
    except rm.SolverError:
        return "undecided"
    except rm.InfeasibleError:
        return "wrong"


def judge_cvxpy(seed: int) -> str:
    """A status that admits to being inaccurate counts as undecided."""
    problem, least, most = questions.STEPS[seed % len(QUESTIONS)](np.random.default_rng(seed))
    status, answer = plain_cvxpy.solve(problem)
    if status == "infeasible":
        return "right" if least == np.inf else "wrong"
    if status != "optimal" or answer is None:
        return "undecided"
    return (
        questions.judged(answer[2], least * (1 - questions.LOOSE), most)
        if problem.violation(*answer) < LENIENCE
        else "wrong"
    )


def judge_hostile(run_one: Callable[[int], str], seed: int) -> str:
    """Any error but the library's own counts as wrong. It is shown with its seed, so that it can be repeated."""
    try:
        return run_one(seed)
    except Exception as error:
        print(f"{run_one.__module__}.{run_one.__name__}({seed}): {error!r}", file=sys.stderr)
        return "wrong"


def _row(name: str, outcomes: Sequence[str]) -> list[str]:
    counts = Counter(outcomes)
    return [name, f"{len(outcomes):,}", *(f"{counts[outcome]:,}" for outcome in OUTCOMES)]


def run(quick: bool = False) -> str:
    count, kinds = len(QUESTIONS) if quick else 10_000, len(QUESTIONS)
    steps = [seed for seed in range(count) if seed % kinds < len(questions.STEPS)]
    with Parallel(n_jobs=1 if quick else -1) as parallel:
        ours = parallel(delayed(judge)(seed) for seed in range(count))
        theirs = parallel(delayed(judge_cvxpy)(seed) for seed in steps)
        loops = parallel(delayed(judge_hostile)(hostile_loops.run_one, seed) for seed in range(count // 5))
        proofs = parallel(delayed(judge_hostile)(hostile_proofs.run_one, seed) for seed in range(count))
        designs = parallel(delayed(judge_hostile)(hostile_designs.run_loop, seed) for seed in range(count // 20 or 1))
        laws = parallel(delayed(judge_hostile)(hostile_designs.run_proof, seed) for seed in range(count // 5))
    rows = [_row(question.__name__.replace("_", " "), ours[k::kinds]) for k, question in enumerate(QUESTIONS)]
    rows += [_row("All", ours), _row("The first six", [ours[seed] for seed in steps])]
    rows.append(_row("The first six, in plain cvxpy with Clarabel", theirs))
    rows += [_row("Hostile loops", loops), _row("Hostile proofs", proofs)]
    rows += [_row("Loops with faulty designs", designs), _row("Forged saturated and scheduled laws", laws)]
    return markdown_text(["Question", "asked", *OUTCOMES], rows)
