"""amle check"""

import argparse
import math

from amle.cli import flags, loading, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    flags.add_unknowns(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from amle.problem.binding import read_tables
    from amle.problem.problem import Problem
    from amle.report.text import columns, figure, wrapped
    from amle.symbolic.model import system_of

    model, experiments = loading.model(args.model), reading.experiments(args)
    system = system_of(model)
    print(model, end="\n\n")
    for experiment in experiments:
        print(*experiment.describe([*system.input_names, *system.output_names], system.parts.time_unit), "", sep="\n")
    problem = Problem(system, read_tables(system, experiments), dict(args.guess), dict(args.fix))
    problem.require_measurements()
    rows = [
        [x.name, "from data" if math.isnan(x.guess) else figure(x.guess), figure(x.lower), figure(x.upper), x.unit]
        for x in (*problem.quantities, *problem.initials)
        if not x.fixed
    ]
    print(f"To estimate from {problem.n_observations} measurements")
    print(*columns(["", "start", "lower", "upper", ""], rows, range(1, 4)), sep="\n")
    for note in (note for run in problem.runs for note in run.notes):
        print(*wrapped(note, "Warning: "), sep="\n")
    return 0
