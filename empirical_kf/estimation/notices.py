"""Sentences for the user, each said once."""

from __future__ import annotations

#: The most subjects remembered, so that a stream of ever new faults cannot fill the memory.
_MAX_SUBJECTS = 200


class Notices:
    """Collects what has happened, and keeps the problems that still hold."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = {}
        self._said: set[str] = set()
        self._repeats: dict[str, tuple[int, object]] = {}
        self._new: list[str] = []

    def say(self, subject: str, text: str) -> None:
        """Say something, unless it was said of this subject before."""
        if subject not in self._said and len(self._said) < _MAX_SUBJECTS:
            self._said.add(subject)
            self._new.append(text)

    def repeat(self, subject: str, text: str, occasion: object = None) -> None:
        """Say something that may happen again: the first few times, then ever more seldom.

        The same text counts as the same occasion, unless ``occasion`` differs.
        """
        count, last = self._repeats.get(subject, (0, None))
        # A late measurement makes the filter live through the same moment twice.
        if (text, occasion) != last:
            self._repeats[subject] = count + 1, (text, occasion)
            if count < 4:
                self._new.append(text)
            elif count & (count + 1) == 0:
                self._new.append(f'{text} ({count + 1} times so far)')

    def problem(self, subject: str, text: str) -> None:
        """Say something once, and keep it until it is `resolved`."""
        self.say(subject, text)
        if subject in self._said:
            self.problems[subject] = text

    def resolved(self, *subjects: str) -> None:
        """Forget problems that no longer hold."""
        for subject in subjects:
            self.problems.pop(subject, None)

    def take(self) -> list[str]:
        """Return what was said since the last call."""
        new, self._new = self._new, []
        return new
