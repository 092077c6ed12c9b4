"""Outcomes as values. `codes` lists them, `wording` puts each into a sentence, and `record` joins the two.

Code decides on a finding's `code` and `figures`. Only people read its `text`.
"""

from amle.findings.codes import Advice, Caution, Note, Obstacle, Status
from amle.findings.record import Finding, finding
from amle.findings.wording import listing

__all__ = ["Advice", "Caution", "Finding", "Note", "Obstacle", "Status", "finding", "listing"]
