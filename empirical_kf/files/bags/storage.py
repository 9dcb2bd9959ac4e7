"""Stream the serialised messages of a bag, whatever its format and its state."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.bags.library import require_rosbags, unpack
from empirical_kf.files.bags.salvage import MCAP_MAGIC, ROS1_MAGIC, scan_mcap, scan_ros1
from empirical_kf.files.bags.salvage_sqlite import SQLITE_MAGIC, is_cut, scan_sqlite
from empirical_kf.files.bags.storage_files import prepare, storage_files
from empirical_kf.files.bags.topic import Record, Topic

_SCANNERS: dict[bytes, Callable[[BinaryIO], Iterator[Record]]] = {
    MCAP_MAGIC: scan_mcap,
    ROS1_MAGIC: scan_ros1,
    SQLITE_MAGIC: scan_sqlite,
}
_ZSTD_MAGIC = b'\x28\xb5\x2f\xfd'
# rosbags keeps a ROS 1 bag's whole index in memory, so larger bags are read from the front.
_LARGEST_INDEXED_ROS1 = 2**26


class _File:
    """One file of a bag: read by rosbags if it is sound, and else scanned for what is left."""

    def __init__(self, path: Path, name: Path, stack: ExitStack, notes: list[str]) -> None:
        self._name, self._notes = name, notes
        self._stream = stack.enter_context(path.open('rb'))
        start = self._stream.read(64)
        magic = next((magic for magic in _SCANNERS if start.startswith(magic)), None)
        if magic is None:
            cause = 'is not an MCAP, sqlite3 or ROS 1 bag' if start else 'is empty'
            if start.startswith(b'version https://git-lfs'):
                cause = 'is only a Git LFS pointer; fetch the bag with `git lfs pull`'
            raise EmpiricalKfError(f'{name} {cause}')
        self._scan = _SCANNERS[magic]
        self._reader: Any = None
        self._first: dict[Topic, bytes] = {}
        self.counts: Counter[Topic] = Counter()
        large = magic == ROS1_MAGIC and path.stat().st_size > _LARGEST_INDEXED_ROS1
        whole = self._is_whole(magic, path.stat().st_size)
        if whole and not large:
            # A damaged index raises errors of many kinds, from rosbags, struct and SQLite.
            with suppress(Exception):
                self._open(path, magic == ROS1_MAGIC, stack)
        if self._reader is None:
            self.counts.clear()
            for topic, _, data in self._scan(self._stream):
                self.counts[topic] += 1
                self._first.setdefault(topic, data)
            if not (whole and large):
                fault = 'has no usable index and may be damaged' if whole else 'is truncated'
                notes.append(f'{name} {fault}; read the {self.counts.total()} whole messages')

    def _is_whole(self, magic: bytes, size: int) -> bool:
        if magic == SQLITE_MAGIC:
            return not is_cut(self._stream)
        if magic == MCAP_MAGIC:
            self._stream.seek(size - len(magic))
            return self._stream.read() == magic
        self._stream.seek(0)
        _, _, rest = self._stream.read(4096).partition(b'index_pos=')
        return 0 < int.from_bytes(rest[:8], 'little') <= size

    def _open(self, path: Path, ros1: bool, stack: ExitStack) -> None:
        from rosbags import rosbag1, rosbag2

        reader: Any = stack.enter_context((rosbag1 if ros1 else rosbag2).Reader(path))
        self._topics = {
            link.id: Topic.of(link.topic, link.msgtype, link.msgdef.data, ros1)
            for link in reader.connections
        }
        for link in reader.connections:
            if link.msgcount:
                self.counts[self._topics[link.id]] += link.msgcount
        self._reader = reader

    def first(self, topic: Topic) -> bytes:
        """Return a topic's first message, or no bytes if it cannot be read."""
        if topic not in self._first:
            self._first[topic] = next((data for _, _, data in self.records([topic])), b'')
        return self._first[topic]

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        """Yield the messages of some topics."""
        if not any(topic in self.counts for topic in topics):
            return
        done: Counter[Topic] = Counter()
        if self._reader is not None:
            links = [link for link in self._reader.connections if self._topics[link.id] in topics]
            with suppress(Exception):
                for link, time, data in self._reader.messages(links):
                    done[self._topics[link.id]] += 1
                    yield self._topics[link.id], time, data
                return
            self._reader = None
        # Past any damage, go on with the messages that rosbags has not already given.
        seen: Counter[Topic] = Counter()
        for record in self._scan(self._stream):
            if record[0] in topics:
                seen[record[0]] += 1
                if seen[record[0]] > done[record[0]]:
                    yield record
        if lost := sum(self.counts[topic] for topic in topics) - (seen | done).total():
            self._notes.append(f'{self._name} is damaged; {lost} messages could not be read')


class Bag:
    """The files of one bag, read as one.

    Attributes:
        counts: How many messages each topic has. Topics with none are left out.
    """

    def __init__(self, files: list[_File]) -> None:
        self._files = files
        self.counts: Counter[Topic] = sum((file.counts for file in files), Counter())

    def records(self, topics: Collection[Topic]) -> Iterator[Record]:
        """Yield the messages of some topics as they were received, one in memory at a time."""
        for file in self._files:
            for topic, time, data in file.records(topics):
                yield topic, time, _unpacked(topic, data)

    def first(self, topic: Topic) -> bytes:
        """Return a topic's first message."""
        return _unpacked(
            topic, next(file for file in self._files if topic in file.counts).first(topic)
        )


def _unpacked(topic: Topic, data: bytes) -> bytes:
    # CDR starts with a zero, so this can only be a message that was compressed on its own.
    return unpack('zstd', data) if data[:4] == _ZSTD_MAGIC and not topic.ros1 else data


@contextmanager
def open_bag(path: Path, notes: list[str]) -> Iterator[Bag]:
    """Open a bag's folder or file. What is missing or damaged is told in ``notes``."""
    require_rosbags(path)
    try:
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(TemporaryDirectory(prefix='empirical_kf_')))
            names, files = storage_files(path, notes), []
            for name in names:
                try:
                    files.append(_File(prepare(name, scratch), name, stack, notes))
                except EmpiricalKfError as error:
                    if len(names) == 1:
                        raise
                    notes.append(f'{error}, so the bag is incomplete')
            bag = Bag(files)
            if not bag.counts:
                raise EmpiricalKfError('; '.join([f'{path} holds no readable message', *notes]))
            yield bag
    except OSError as error:
        raise EmpiricalKfError(f'{error.filename or path}: {error.strerror or error}') from None
