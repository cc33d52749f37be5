"""The errors that evmpi raises on purpose."""


class InputError(ValueError):
    """Bad input or usage. `problems` holds one sentence for each fault found."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class SolveError(RuntimeError):
    """A solve on good input ended without a schedule."""
