"""What all kinds of bag file have in common."""

from __future__ import annotations

from typing import NamedTuple


class Topic(NamedTuple):
    """A topic of one type.

    Attributes:
        name: Absolute.
        type: As 'package/msg/Name'.
        definition: The type's text in .msg or IDL form, or '' if the bag has none.
        ros1: Whether its messages are in ROS 1's wire format, and not CDR.
    """

    name: str
    type: str
    definition: str
    ros1: bool

    @classmethod
    def of(cls, name: str, type_name: str, definition: str, ros1: bool = False) -> Topic:
        """Return a topic with its names in the one form, however the bag wrote them."""
        if type_name.count('/') == 1:
            type_name = type_name.replace('/', '/msg/')
        return cls('/' + name.lstrip('/'), type_name, definition, ros1)

    @property
    def kind(self) -> str:
        """The type's name without its package."""
        return self.type.rpartition('/')[2]


#: A topic, the time of receipt in nanoseconds, and the serialised message.
Record = tuple[Topic, int, bytes]
