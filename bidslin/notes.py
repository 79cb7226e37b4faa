"""What was skipped, assumed or doubtful: shown as warnings, kept in logs/ and in the reports."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from bidslin.errors import listing

Kind = Literal["skipped", "warning", "note"]
# What a note is about, for code that has to know. Nothing reads a note's message.
Topic = Literal["", "left out", "inestimable", "repeated measures"]


@dataclass(frozen=True)
class Note:
    """One remark. `reason` is why a run or a subject was left out, as a paper would give it."""

    kind: Kind
    where: str
    message: str
    subject: str | None = None
    topic: Topic = ""
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.where}: {self.message}" if self.where else self.message


@dataclass(frozen=True)
class Notes:
    """Collects notes, each once. `about` gives a view that adds to the same collection."""

    where: str = ""
    subject: str | None = None
    _found: dict[Note, None] = field(default_factory=dict)

    def about(self, where: str, subject: str | None = None) -> "Notes":
        return Notes(where, subject, self._found)

    def skip(self, message: str, topic: Topic = "") -> None:
        self.add(Note("skipped", self.where, message, self.subject, topic))

    def leave_out(self, message: str, reason: str) -> None:
        """Record that a whole run or subject is skipped, which the methods text reports with `reason`."""
        self.add(Note("skipped", self.where, message, self.subject, "left out", reason))

    def warn(self, message: str, topic: Topic = "") -> None:
        self.add(Note("warning", self.where, message, self.subject, topic))

    def tell(self, message: str, topic: Topic = "") -> None:
        self.add(Note("note", self.where, message, self.subject, topic))

    def add(self, *notes: Note) -> None:
        self._found.update(dict.fromkeys(notes))

    def all(self) -> list[Note]:
        return list(self._found)


def grouped(notes: Iterable[Note]) -> list[tuple[str, str, str]]:
    """Kind, places and message: one entry for each message, however many runs it concerns. Skips come
    first.
    """
    places: dict[tuple[str, str], dict[str, None]] = {}
    for note in sorted(notes, key=lambda note: ("skipped", "warning", "note").index(note.kind)):
        places.setdefault((note.kind, note.message), {})[note.where] = None
    return [(kind, listing(filter(None, where), 4), message) for (kind, message), where in places.items()]
