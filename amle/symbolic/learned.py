"""A transition or an output whose form is not known."""

from dataclasses import dataclass

from amle.symbolic.quantities import count

MOST_BASES = 200  # each is an exponential at every particle, and needs several rows of data


@dataclass(frozen=True)
class Learned:
    """Stands for the equation in `step` or `measure`, to be learned by method="rbf-em".

    The function is `bases` Gaussian bumps in the states, plus a linear function of the states and inputs.
    With no bases it is just linear.
    """

    bases: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "bases", count(self.bases, "bases", 0, MOST_BASES))
