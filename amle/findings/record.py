"""One outcome, with the names and figures that it concerns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from amle.findings import wording
from amle.findings.codes import Advice, Code


@dataclass(frozen=True)
class Finding:
    """Something that a fit found, and that its user should know.

    Attributes
    ----------
    code : str
        Says which kind of finding this is, such as "not_identifiable". Codes stay the same from one release to the
        next, and the manual's page on warnings explains each.
    names : tuple of str
        The unknowns, states or outputs concerned.
    text : str
        The sentence in `Fit.warnings`. Its wording may change.
    figures : dict
        The numbers behind the sentence.
    """

    code: str
    names: tuple[str, ...]
    text: str
    figures: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __str__(self) -> str:
        return self.text

    def in_experiment(self, name: str) -> "Finding":
        """The same, said of the experiment called `name`."""
        text = wording.in_experiment(name, self.text)
        return replace(self, text=text, figures={**self.figures, "experiment": name})

    def followed_by(self, further: "Advice | Finding") -> "Finding":
        """The same, with a `further` remedy or finding at the end of its text."""
        text = further.text if isinstance(further, Finding) else wording.sentence(further, (), {})
        return replace(self, text=f"{self.text} {text}")

    def as_verdict(self) -> "Finding":
        """A failure, as the first warning of the fit that it ended."""
        return replace(self, text=wording.not_converged(self.text))


def finding(code: Code, names: Iterable[str] = (), /, **figures: Any) -> Finding:
    """The finding of this code, worded with the `figures` that its entry in `wording` asks for."""
    concerned = tuple(str(name) for name in names)
    return Finding(code, concerned, wording.sentence(code, concerned, figures), figures)
