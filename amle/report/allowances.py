"""The parts of a saved fit that came with format 2: its calibration, and the amle fit that it corrected."""

from typing import Any

from amle.estimators.calibration import SCORES, Calibration
from amle.estimators.solution import Preliminary, Solution
from amle.inference.calibrated import calibration_of
from amle.report.strict_json import floats, restored_row

Stored = dict[str, Any]


def encode(solution: Solution) -> Stored:
    """A fit that was loaded from format 1 is saved again without a calibration, and so keeps its numbers."""
    is_calibrated = solution.default_kind == "calibrated"
    return {
        "calibration": _encode_calibration(calibration_of(solution)) if is_calibrated else None,
        "preliminary": solution.preliminary and solution.preliminary._asdict(),
    }


def _encode_calibration(calibration: Calibration) -> Stored:
    profiled = [[*key, *interval] for key, interval in calibration.profiled.items()]
    return {**vars(calibration), "profiled": profiled}


def restore(solution: Solution, stored: Stored) -> None:
    if stored["calibration"] is None:
        solution.default_kind = "wald"
    else:
        solution.calibration = _decode_calibration(stored["calibration"], solution)
    if first := stored["preliminary"]:
        shape = len(first["names"])
        history = [restored_row(row) for row in first["history"]]
        estimates = floats(first["estimates"]).reshape(shape)
        solution.preliminary = Preliminary(first["names"], estimates, floats(first["stderr"]).reshape(shape), history)


def _decode_calibration(stored: Stored, solution: Solution) -> Calibration:
    """Each array is given the shape that it must have, so that a damaged one fails here."""
    size = len(solution.names)
    return Calibration(
        covariance=floats(stored["covariance"]).reshape(size, size),
        offset=floats(stored["offset"]).reshape(size),
        freedom=floats(stored["freedom"]).reshape(size),
        stretch=floats(stored["stretch"]).reshape(size),
        typical_values=floats(stored["typical_values"]).reshape(solution.values.shape),
        output_freedom=floats(stored["output_freedom"]).reshape(solution.problem.system.m),
        quantiles={name: floats(row).reshape(SCORES.shape) for name, row in stored["quantiles"].items()},
        is_averaged=stored["is_averaged"],
        profiled={
            (name, level): (float(floats(lower)), float(floats(upper)), tuple(remarks))
            for name, level, lower, upper, remarks in stored["profiled"]
        },
    )
