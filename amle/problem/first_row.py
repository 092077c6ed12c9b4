"""Whether an experiment's first measurements agree with the initial values that the model states."""

import casadi as ca
import numpy as np

from amle.arrays import Floats
from amle.data import Table
from amle.findings import Caution, Finding, finding
from amle.statespace.timeline import Timeline
from amle.symbolic.system import System

# In standard deviations of the noise.
BORNE_OUT = 2.5
CONTRADICTED = 8.0
PLAINLY = 0.1  # of the output's range, as well


def start_doubts(system: System, table: Table) -> list[Finding]:
    """A known initial value is placed at the first row, which is wrong if sampling began later than the experiment."""
    parts = system.parts
    if parts.unlearned:
        return []
    free = np.pad([not parameter.fixed for parameter in parts.parameters], (0, len(system.corrected))).astype(bool)
    is_tied = system.setup.theta_pattern[system.setup_rows.mean][:, free].any(axis=1)
    is_stated = system.stated_starts & ~is_tied
    stated = [state.name for state, is_so in zip(parts.shown_states, is_stated) if is_so]
    if not stated or table.start < table.time[0]:
        return []
    timeline = Timeline(system, table, system.guessed_theta)
    point = timeline.first_point
    point[0, : system.n] = system.setup(point, system.guessed_theta)[0, system.setup_rows.mean]
    outputs = system.output(point, system.guessed_theta)[0]
    is_fixed = ~system.output.state_pattern[:, ~is_stated].any(axis=1) & ~system.output.theta_pattern[:, free].any(
        axis=1
    )

    is_measured = False
    misses = []
    contradictions = []
    for j, name in enumerate(system.output_names):
        column = table.columns.get(name, np.full(len(table.time), np.nan))
        is_plain = ~np.isnan(column) & (table.censoring.get(name, 0) == 0)
        first = np.flatnonzero(is_plain & (timeline.row_node == system.events.has_opening))
        is_measured |= bool(len(first))
        if len(first) and j in np.flatnonzero(is_fixed) and system.output.state_pattern[j].any():
            value = column[first].mean()
            miss = abs(value - outputs[j])
            misses.append(miss and miss / _noise(table.time[is_plain], column[is_plain], parts.outputs[j].variance))
            if misses[-1] > CONTRADICTED and miss > PLAINLY * np.ptp(column[is_plain]) and is_plain.sum() > 4:
                figures = {"place": table.where(first[0]), "value": value, "stated": outputs[j]}
                contradictions.append(finding(Caution.START_CONTRADICTED, [name], **figures))

    # A clock that began long before the data, such as a calendar's, has no time 0 to speak of.
    may_be_late = not table.start_given and parts.span is None and 0 < table.start <= 3 * np.ptp(table.time)
    moving = [x.name for x in parts.shown_states if x.name in stated and not x.equation.is_zero()]
    if moving and may_be_late and is_measured and not (misses and max(misses) <= BORNE_OUT):
        return [finding(Caution.LATE_FIRST_ROW, moving, source=table.source, first=table.start)]
    return contradictions


def _noise(times: Floats, values: Floats, variance: object) -> float:
    """The stated sd, or else one from how far each value lies off the line through its neighbours."""
    if isinstance(variance, ca.SX) and variance.is_constant() and float(variance) > 0:
        return float(variance) ** 0.5
    spans = times[2:] - times[:-2]
    along = np.divide(times[1:-1] - times[:-2], spans, out=np.full(len(spans), 0.5), where=spans > 0)
    off = (values[1:-1] - (1 - along) * values[:-2] - along * values[2:]) / np.sqrt(1 + along**2 + (1 - along) ** 2)
    # The noise may grow with the level, so the first few count most.
    return float(np.sqrt(max(np.mean(off[:8] ** 2), np.mean(off**2)))) + 1e-300 if len(off) else 1e-300
