"""A transition or an output whose form is not known."""

from dataclasses import dataclass

from amle.symbolic.quantities import count

MOST_BASES = 200  # each is an exponential at every particle, and needs several rows of data


@dataclass(frozen=True)
class Learned:
    """Stands for the equation in `step` or `measure`, to be learned by method="rbf-em".

    The function is a sum of Gaussian bumps in the states, plus a linear function of the states and inputs.

    Parameters
    ----------
    bases
        The number of bumps, from 0 to 200. With none, the function is just linear.

    Raises
    ------
    ModelError
        If `bases` is not a whole number in that range.
    """

    bases: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "bases", count(self.bases, "bases", 0, MOST_BASES))
