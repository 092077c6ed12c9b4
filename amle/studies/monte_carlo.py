"""Many simulated experiments, each fitted: how biased, how scattered and how honest is an estimator?"""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amle.errors import AmleError, ModelError
from amle.estimators import methods
from amle.estimators.solution import Solution
from amle.fitting import solve
from amle.inference.intervals import intervals
from amle.inference.resuming import check_level
from amle.inference.sampling import Sample
from amle.parallel import check_jobs, run_all
from amle.problem.problem import Problem
from amle.progress import meter
from amle.report.archive import checksum, plain
from amle.studies.checkpoints import Checkpoints, Record
from amle.studies.simulation import Study, as_study, plan, realise
from amle.studies.tally import MonteCarlo
from amle.symbolic import storing
from amle.symbolic.model import Model
from amle.symbolic.quantities import Normal, count

GUESS_SPREAD = 0.3  # of a parameter's guess, where the study does not say how to draw it
MOST_RUNS = 1_000_000
REDRAWS = 1000
SHARED_OPTIONS = ("fix", "starts", "max_iterations")  # of `amle.fit`, whatever the method


def montecarlo(
    model: Model | Study,
    design: Any = None,
    truth: Mapping[str, float] | None = None,
    *,
    runs: int = 100,
    method: str = "auto",
    guesses: Mapping[str, float | Normal] | None = None,
    seed: int = 0,
    level: float = 0.95,
    jobs: int = -1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> MonteCarlo:
    """Simulate and fit `runs` times. `design` and `truth` are as in `simulate`, and `options` as in `fit`.

    Run k depends only on `seed` and k. With `out`, each run is stored in that folder as it ends, and the same
    call resumes or extends the study. `scheduler` is the address of a Dask cluster to use instead of `jobs`.
    """
    study, runs = as_study(model, design, truth), count(runs, "runs", most=MOST_RUNS)
    check_jobs(jobs)
    methods.check_options(method, {name: x for name, x in options.items() if name not in SHARED_OPTIONS})
    planned = plan(study, np.random.SeedSequence(0))[0]
    fitted = Problem(planned.system, [run.table for run in planned.runs], fix=options.get("fix"))
    study = replace(study, guesses=_guesses(fitted, {**study.guesses, **(guesses or {})}))
    task = _Run(study, method, options, count(seed, "seed", least=0), check_level(level))
    _draw_guesses(fitted, study.guesses, np.random.default_rng(0))
    store = None if out is None else Checkpoints(out, task.identity(planned))
    records = store.finished(runs) if store else {}
    with meter(progress, "Monte Carlo", runs, len(records)) as advance:
        failed = sum(not record["converged"] for record in records.values())
        for number, record in run_all(task, [k for k in range(runs) if k not in records], jobs, scheduler):
            if store:
                store.store(record)
            records[number], failed = record, failed + (not record["converged"])
            advance(f"{failed} failed" * bool(failed))
    return MonteCarlo(planned.system.parts.name, method, task.level, [records[k] for k in range(runs)])


def _guesses(problem: Problem, given: dict[str, float | Normal]) -> dict[str, float | Normal]:
    parameters = [problem.quantities[i] for i in problem.indices("parameter")]
    unsaid = [x for x in parameters if x.guess and not any(x.answers_to(name, problem.run_names) for name in given)]
    return {x.name: Normal(x.guess, GUESS_SPREAD * abs(x.guess)) for x in unsaid} | given


def _draw_guesses(problem: Problem, laws: Mapping[str, float | Normal], rng: np.random.Generator) -> dict[str, float]:
    """A draw keeps the sign of its mean and stays within bounds."""
    drawn = {}
    for name, law in sorted(laws.items()):
        if not isinstance(law, Normal):
            drawn[name] = law
            continue
        items = [x for x in (*problem.quantities, *problem.initials) if x.answers_to(name, problem.run_names)]
        tries = rng.normal(law.mean, law.sd, REDRAWS)
        good = np.all([tries * law.mean >= 0, *((x.lower < tries) & (tries < x.upper) for x in items)], axis=0)
        if not good.any():
            raise ModelError(f"The guesses for {name} fall outside its bounds. Move their mean inside.")
        drawn[name] = float(tries[good.argmax()])
    problem.changed(guess=drawn)  # refuses a wrong name or value
    return drawn


@dataclass
class _Run:
    study: Study
    method: str
    options: dict[str, Any]
    seed: int
    level: float

    def identity(self, planned: Problem) -> dict[str, Any]:
        """All that decides the results."""
        guesses = {name: [x.mean, x.sd] if isinstance(x, Normal) else x for name, x in self.study.guesses.items()}
        return {
            "model": storing.encode(planned.system.parts),
            "design": checksum(planned),
            "truth": dict(self.study.truth),
            "guesses": guesses,
            "method": self.method,
            "options": self.options,
            "seed": self.seed,
            "level": self.level,
        }

    def __call__(self, number: int) -> Record:
        data, starts, fitting = np.random.SeedSequence([self.seed, number]).spawn(3)
        options, began = dict(self.options), time.perf_counter()
        fix, many, limit = (options.pop(name, None) for name in SHARED_OPTIONS)
        record: Record = {"run": number, "converged": False, "method": self.method, "reason": "", "loglik": None}
        record |= {"warnings": [], "guess": {}, "estimates": {}}
        try:
            true, samples = realise(self.study, data)
            problem = Problem(true.system, [sample.table for sample in samples], fix=fix)
            record["guess"] = _draw_guesses(problem, self.study.guesses, np.random.default_rng(starts))
            problem, seed = problem.changed(guess=record["guess"]), int(fitting.generate_state(1)[0])
            solution = solve(problem, self.method, options, seed=seed, starts=many, max_iterations=limit)
            record |= self._outcome(solution, true, samples)
        except Exception as error:  # one bad run must not end a study; its reason is kept
            record["reason"] = str(error) if isinstance(error, AmleError) else f"{type(error).__name__}: {error}"
        return plain(record | {"seconds": time.perf_counter() - began})

    def _outcome(self, solution: Solution, true: Problem, samples: list[Sample]) -> Record:
        truth = dict(zip(true.names, true.guess))
        truth |= {x.name: samples[x.run or 0].states[0, x.place[0]] for x in true.initials}
        truth |= {x.name: 0.0 for x in solution.quantities if x.is_covariance}
        table = intervals(solution, self.level).drop(columns="note").rename(columns={"estimate": "value"})
        return {
            "converged": bool(solution.converged),
            "method": solution.method,
            "reason": "" if solution.converged else solution.warnings[0],
            "loglik": solution.loglik,
            "warnings": solution.warnings,
            "estimates": table.assign(truth=[truth.get(name, np.nan) for name in table.index]).to_dict("index"),
        }
