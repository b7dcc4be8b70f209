"""One line of the benchmark's table."""

from dataclasses import dataclass


@dataclass
class Row:
    work: str
    ours: str
    peer: str
    figure: float  # what the target is about
    bound: float
    unit: str = "x"
    at_least: bool = False

    @property
    def share(self):
        """Of what the target allows: above 1 is a miss."""
        return self.bound / self.figure if self.at_least else self.figure / self.bound

    def __str__(self):
        target = f"{'at least' if self.at_least else 'at most'} {self.bound:g}{self.unit}"
        result = f"{self.figure:.3g}{self.unit}"
        verdict = "met" if self.share <= 1 else "**missed**"
        return f"| {self.work} | {self.ours} | {self.peer} | {result} | {target} | {verdict} |"
