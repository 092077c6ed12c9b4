"""Many simulated experiments, each fitted: how biased, how scattered and how honest is an estimator?"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amle import interrupts
from amle.errors import AmleError
from amle.estimators import methods
from amle.estimators.solution import Solution
from amle.fitting import check_time_limit, solve
from amle.hints import Count, FilePath
from amle.inference.intervals import intervals
from amle.inference.levels import check_level
from amle.parallel import check_jobs, run_all
from amle.problem.problem import Problem
from amle.progress import meter
from amle.report.archive import encode_findings
from amle.report.provenance import checksum
from amle.report.strict_json import plain
from amle.sampling import Sample
from amle.studies.checkpoints import Checkpoints, Record
from amle.studies.guesses import draw_guesses, with_defaults
from amle.studies.simulation import Design, Study, as_study, plan, realise
from amle.studies.tally import MonteCarlo
from amle.symbolic import storing
from amle.symbolic.model import Model
from amle.symbolic.quantities import Normal, count

MOST_RUNS = 1_000_000
SHARED_OPTIONS = ("fix", "starts", "max_iterations", "time_limit")  # of `amle.fit`, whatever the method


def montecarlo(
    model: Model | Study,
    design: Design | None = None,
    truth: Mapping[str, float] | None = None,
    *,
    runs: Count = 100,
    method: str = "auto",
    guesses: Mapping[str, float | Normal] | None = None,
    seed: Count = 0,
    level: float = 0.95,
    jobs: int = -1,
    scheduler: str | None = None,
    out: FilePath | None = None,
    progress: bool | None = None,
    **options: Any,
) -> MonteCarlo:
    """Simulate an experiment and fit it many times, to measure the estimates' bias, spread and coverage.

    Parameters
    ----------
    model : Model or Study
        A Study brings its own design, truth and guesses, which the arguments below override.
    design : list of times, table or callable, optional
        As in `amle.simulate`. A callable makes a new design for each run.
    truth : dict, optional
        The true values by name, instead of the model's guesses.
    runs : int, default 100
        The number of experiments.
    method : str, default "auto"
        As in `amle.fit`.
    guesses : dict, optional
        Where the fits start: for each name, a number or a `Normal` to draw from. A parameter that is left out is
        drawn about the model's guess, with an sd of 30%.
    seed : int, default 0
        Run k depends only on this and k, so the results are the same on any number of workers.
    level : float, default 0.95
        Of the intervals whose coverage is measured. They are calibrated, unless `out` holds a study that was begun
        with Wald intervals.
    jobs : int, default -1
        The number of local processes; -1 is one for each core.
    scheduler : str, optional
        The address of a Dask cluster to use instead, such as "tcp://host:8786".
    out : str or path, optional
        A folder in which each run is stored as it ends. The same call then resumes or extends the study.
    progress : bool, optional
        Whether to show progress. By default, work shows it once it has proved long.
    **options
        ``fix``, ``starts``, ``max_iterations``, ``time_limit`` and the method's own options, as in `amle.fit`.

    Returns
    -------
    MonteCarlo
        A run that fails raises nothing: it is kept with its reason.

    Raises
    ------
    ModelError
        If the model, a name or an option is wrong, or a true value is missing.
    DataError
        If the design cannot be read, or `out` holds something other than this study.
    AmleError
        If the workers or the scheduler fail, or a run cannot be stored.

    Examples
    --------
    >>> from amle.models import cstr
    >>> result = amle.montecarlo(cstr.study(), runs=200, method="laplace", out="reactor-study")
    >>> result.table[["bias", "coverage"]]
    """
    study = as_study(model, design, truth)
    total = count(runs, "runs", most=MOST_RUNS)
    check_jobs(jobs)
    check_time_limit(options.get("time_limit"))
    methods.check_options(method, _method_options(options))
    planned, _ = plan(study, np.random.SeedSequence(0))
    study = _with_guesses(study, planned, guesses or {}, options.get("fix"))
    task = _Run(study, method, options, count(seed, "seed", least=0), check_level(level))
    store = None if out is None else Checkpoints(out, task.identity(planned), task.kind)
    if store:
        task.kind = store.kind
    records = store.finished(total) if store else {}
    waiting = [number for number in range(total) if number not in records]
    failed = sum(not record["converged"] for record in records.values())
    with meter(progress, "Monte Carlo", total, len(records)) as advance:
        for number, record in run_all(task, waiting, jobs, scheduler):
            if store:
                store.store(record)
            records[number] = record
            if not record["converged"]:
                failed += 1
            advance(f"{failed} failed" if failed else "")
    in_order = [records[number] for number in range(total)]
    return MonteCarlo(planned.system.parts.name, method, task.level, task.kind, in_order)


def _method_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in SHARED_OPTIONS}


def _with_guesses(study: Study, planned: Problem, given: Mapping[str, float | Normal], fix: Any) -> Study:
    """The study with a law for each guess. One trial draw refuses a wrong name or value before any run is made."""
    problem = Problem(planned.system, [run.table for run in planned.runs], fix=fix)
    laws = with_defaults(problem, {**study.guesses, **given})
    problem.changed(guess=draw_guesses(problem, laws, np.random.default_rng(0)))
    return replace(study, guesses=laws)


@dataclass
class _Run:
    """All that a worker needs to make any run of the study."""

    study: Study
    method: str
    options: dict[str, Any]
    seed: int
    level: float
    kind: str = "calibrated"  # of the intervals

    def identity(self, planned: Problem) -> dict[str, Any]:
        """All that decides the results."""
        laws = self.study.guesses
        return {
            "model": storing.encode(planned.system.parts),
            "design": checksum(planned),
            "truth": dict(self.study.truth),
            "guesses": {name: [law.mean, law.sd] if isinstance(law, Normal) else law for name, law in laws.items()},
            "method": self.method,
            "options": self.options,
            "seed": self.seed,
            "level": self.level,
        }

    @interrupts.honoured()  # or an interrupt that a library had disguised would be stored as a failed run
    def __call__(self, number: int) -> Record:
        began = time.perf_counter()
        data_seed, guess_seed, fit_seed = np.random.SeedSequence([self.seed, number]).spawn(3)
        record: Record = {
            "run": number,
            "converged": False,
            "method": self.method,
            "reason": "",
            "loglik": None,
            "warnings": [],
            "findings": [],
            "guess": {},
            "estimates": {},
        }
        try:
            true, samples = realise(self.study, data_seed)
            problem = Problem(true.system, [sample.table for sample in samples], fix=self.options.get("fix"))
            record["guess"] = draw_guesses(problem, self.study.guesses, np.random.default_rng(guess_seed))
            solution = self._fit(problem.changed(guess=record["guess"]), fit_seed)
            record |= self._outcome(solution, _truth(solution, true, samples))
        except MemoryError:  # the machine's failure and not the estimator's, so it must not be counted or stored
            raise
        except AmleError as error:
            record["reason"] = str(error)
        except Exception as error:  # one bad run must not end a study; its reason is kept
            record["reason"] = f"{type(error).__name__}: {error}"
        record["seconds"] = time.perf_counter() - began
        return plain(record)

    def _fit(self, problem: Problem, seed: np.random.SeedSequence) -> Solution:
        return solve(
            problem,
            self.method,
            _method_options(self.options),
            seed=int(seed.generate_state(1)[0]),
            starts=self.options.get("starts"),
            max_iterations=self.options.get("max_iterations"),
            time_limit=self.options.get("time_limit"),
        )

    def _outcome(self, solution: Solution, truth: list[float]) -> Record:
        table = intervals(solution, self.level, self.kind).drop(columns="note").rename(columns={"estimate": "value"})
        return {
            "converged": bool(solution.converged),
            "method": solution.method,
            "reason": "" if solution.converged else solution.warnings[0],
            "loglik": solution.loglik,
            "warnings": solution.warnings,
            "findings": encode_findings(solution.findings),
            "estimates": table.assign(truth=truth).to_dict("index"),
        }


def _truth(solution: Solution, true: Problem, samples: list[Sample]) -> list[float]:
    """The true value of each estimate. An initial state's may have been drawn, and no covariance is simulated."""
    truth = dict(zip(true.names, true.guess))
    truth |= {item.name: samples[item.run or 0].states[0, item.place[0]] for item in true.initials}
    truth |= {item.name: 0.0 for item in solution.quantities if item.is_covariance}
    return [truth.get(name, np.nan) for name in solution.names]
