"""A book's warnings, which wait until the change that they are about has been made."""

from stream_cred.errors import Finding, warn_after_change


class PendingWarnings:
    """Each finding is warned of once in a book's life."""

    def __init__(self) -> None:
        self._pending: list[Finding] = []
        self._given: set[Finding] = set()

    def add(self, finding: Finding) -> None:
        if finding not in self._given:
            self._pending.append(finding)

    def add_first_of_kind(self, finding: Finding) -> None:
        """Unless one with the same code is waiting."""
        if all(other.code != finding.code for other in self._pending):
            self.add(finding)

    def was_given(self, finding: Finding) -> bool:
        return finding in self._given

    def allow_again(self, finding: Finding) -> None:
        self._given.discard(finding)

    def drop(self) -> None:
        self._pending.clear()

    def emit(self) -> None:
        while self._pending:
            finding = self._pending.pop()
            self._given.add(finding)
            warn_after_change(finding.message)
