"""The Plan: every task that a call stands for, resolved before any is run."""

from dataclasses import dataclass, field
from typing import Any

from bidslin.notes import Note
from bidslin.tasks.call import Call
from bidslin.tasks.task import Task


@dataclass
class Plan:
    """All the tasks of a command, with the calls and notes that go with them.

    `tasks` come after those that they need. `seen` names the images that were considered, fitted or not.
    `checksums` are those of large inputs that OUT_DIR does not yet know, and `announcements` are for the
    console. While any `prerequisites` are due, the tasks are incomplete: their results are needed to plan.
    """

    calls: list[Call] = field(default_factory=list)
    tasks: list[Task] = field(default_factory=list)
    notes: dict[str, list[Note]] = field(default_factory=dict)
    subjects: list[str] = field(default_factory=list)
    seen: set[str] = field(default_factory=set)
    checksums: dict[str, str] = field(default_factory=dict)
    announcements: list[str] = field(default_factory=list)
    prerequisites: list[Task] = field(default_factory=list)

    @property
    def fits(self) -> list[Any]:
        """The tasks other than inference."""
        return [task for task in self.tasks if task.kind == "fit"]

    @property
    def scopes(self) -> list[str]:
        """The subjects and group analyses that have tasks, in order."""
        return list(dict.fromkeys(task.scope for task in self.tasks))

    @property
    def all_notes(self) -> list[Note]:
        """The notes of all its models."""
        return [note for notes in self.notes.values() for note in notes]

    def extend(self, other: "Plan") -> None:
        """Add another plan's calls, tasks, notes, subjects and seen images to this one."""
        self.calls += other.calls
        self.tasks += other.tasks
        for model, notes in other.notes.items():
            self.notes.setdefault(model, []).extend(notes)
        self.subjects = list(dict.fromkeys([*self.subjects, *other.subjects]))
        self.seen |= other.seen
        self.prerequisites += other.prerequisites
