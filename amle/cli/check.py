"""amle check"""

import argparse
import math

from amle.cli import flags, loading, reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model(parser)
    flags.add_unknowns(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from amle.findings import Caution
    from amle.fitting import bind
    from amle.problem.binding import experiments_for
    from amle.report.terminal import columns, figure, wrapped
    from amle.symbolic.model import system_of

    model = loading.model(args.model)
    experiments = reading.experiments(args)
    system = system_of(model)
    print(model, end="\n\n")
    for experiment in experiments_for(system, experiments):
        if len(experiments) > 1:
            print(f"Experiment {experiment.name}")
        print(*experiment.describe([*system.input_names, *system.output_names], system.parts.time_unit), "", sep="\n")
    problem = bind(model, experiments, dict(args.guess), dict(args.fix))
    problem.require_measurements()
    rows = []
    for item in (*problem.quantities, *problem.initials):
        if not item.fixed:
            start = "from data" if math.isnan(item.guess) else figure(item.guess)
            rows.append([item.name, start, figure(item.lower), figure(item.upper), item.unit])
    print(f"To estimate from {problem.n_observations} measurements")
    print(*columns(["", "start", "lower", "upper", ""], rows, range(1, 4)), sep="\n")
    for experiment_run in problem.runs:
        for found in experiment_run.findings:
            if found.code != Caution.DATA_READING:  # `describe` has given these.
                print(*wrapped(found.text, "Warning: "), sep="\n")
    return 0
