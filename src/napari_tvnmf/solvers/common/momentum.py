"""The momentum of Goldstein, O'Donoghue, Setzer and Baraniuk's fast ADMM with restart."""

import math

_REQUIRED_DECREASE = 0.999


class Momentum:
    """Nesterov's sequence, restarted whenever the combined residual fails to fall."""

    def __init__(self) -> None:
        self._term = 1.0
        self._residual = math.inf

    def weight(self, combined_residual: float) -> float:
        """The β with which the next iteration starts from new + β·(new − old).

        A restart goes back to the old iterate, which is β = −1. A step that had no momentum in it
        is kept, since going back would only repeat it.
        """
        term = self._term
        if combined_residual < _REQUIRED_DECREASE * self._residual or term == 1:
            self._term = (1 + math.sqrt(1 + 4 * term**2)) / 2
            self._residual = combined_residual
            return (term - 1) / self._term
        self._term = 1.0
        return -1.0 if term > 2 else 0.0
