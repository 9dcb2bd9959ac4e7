"""Read what a kit printed on a serial line, with any stamps that a terminal put before it."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import SECONDS
from empirical_kf.files.links import linked
from empirical_kf.files.logs.uwb_kits import KITS, Kit, Round
from empirical_kf.files.request import RANGES, Contents, Part, Progress, Request
from empirical_kf.files.tables import cells
from empirical_kf.files.tables.layout import is_comment
from empirical_kf.files.tables.rows import skipped_lines
from empirical_kf.files.tables.table import MAX_IDS, Ids
from empirical_kf.files.tables.times import DAY, in_seconds, spread, unwrapped
from empirical_kf.files.text import Remarks, TextFile

#: No kit's line is longer, with its stamp.
_LONGEST = 4096
_NOISE = re.compile(r'\x1b\[[0-9;?]*[A-Za-z]|[\x01-\x08\x0e-\x1f\x7f]|dwm> ?')
_NUMBER = re.compile(r'\d{1,19}(?:\.\d{1,18}|,\d{1,18}(?=[;\t]))?(?:[eE]\+?\d\d?)?(?!\d)')
_FIGURES = re.compile(r'[\d.]+|\s+')
_WORDS = re.compile(r'[\w.+-]+')


def find_kit(path: Path) -> Kit | None:
    """Return the kit that has most whole lines at the start of a file, if any has one."""
    text = next(TextFile(path, noisy=True).pieces(), '')
    # Each of these is far quicker to look for than a kit's pattern.
    if not any(sign in text for sign in (']=', 'DIST', '"Block"', 'rom:')):
        return None
    counts = [len(_prefixes(text, kit)) for kit in KITS]
    return KITS[counts.index(max(counts))] if any(counts) else None


def read_lines(path: Path, kit: Kit, request: Request, progress: Progress | None) -> Contents:
    """Return the ranges in a kit's whole lines, and the anchors' positions if it gives them."""
    file = TextFile(path, noisy=True)
    log = _Log(path, kit, _prefixes(next(file.pieces()), kit))
    for number, line in _records(_pieces(file, progress), kit):
        log.add(number, line, file.unended)
    return log.contents(request)


def _pieces(file: TextFile, progress: Progress | None) -> Iterator[str]:
    for piece in file.pieces():
        yield piece
        if progress:
            progress(file.share)


def _records(pieces: Iterable[str], kit: Kit) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank and its number, joined to any that continue it."""
    number, first, held = 0, 0, ''
    for piece in pieces:
        for line in _NOISE.sub('', piece).split('\n')[:-1]:
            number, line = number + 1, line.strip()[:_LONGEST]
            if kit.goes_on is None:
                if line:
                    yield number, line
            elif not kit.start.search(line) and (rest := kit.goes_on.search(line)):
                first, held = first or number, f'{held} {line[rest.start() :]}'[:_LONGEST]
            elif line:
                if held:
                    yield first, held
                first, held = number, line
    if held:
        yield first, held


def _prefixes(text: str, kit: Kit) -> list[str]:
    """Return what stands before the kit's own text in its first whole lines."""
    found = []
    for _, line in _records([text], kit):
        start = None if is_comment(line) else kit.start.search(line)
        if start and _parsed(kit, line, start.start()):
            found.append(line[: start.start()])
            if len(found) == 200:
                break
    return found


def _parsed(kit: Kit, line: str, start: int) -> Round | None:
    # A script may have saved the line as a quoted cell, or as Python's text of its bytes.
    text = re.sub(r"""(\\r)?(\\n)?['"]$""", '', line[start:]) if line[-1] in '\'"' else line[start:]
    return kit.parse(text.strip())


def _stamp(prefix: str) -> re.Match[str] | None:
    return cells.DATE.search(prefix) or cells.TIME_OF_DAY.search(prefix) or _NUMBER.search(prefix)


class _Log(Remarks):
    """The whole lines of one file, as they are gathered."""

    def __init__(self, path: Path, kit: Kit, prefixes: list[str]) -> None:
        self.path, self.notes, self._kit = path, [], kit
        shapes = [_FIGURES.sub('', prefix) + str(bool(_stamp(prefix))) for prefix in prefixes]
        self._shape = Counter(shapes).most_common(1)[0][0]
        usual = [_stamp(prefix) for prefix, shape in zip(prefixes, shapes) if shape == self._shape]
        stamps = [match[0] for match in usual if match]
        # A number that never changes is no time, but a name such as that of the port.
        self._stamped = len(set(stamps)) > 1 or any(':' in stamp for stamp in stamps)
        self._sample = sorted(stamps, key=len)[len(stamps) // 2] if self._stamped else ''
        self._period: float | None = None
        self._lines = self._skipped = self._first_skipped = 0
        self._signs = ''
        self._counted = False
        self._short_start = False
        self._steps, self._distances = array('d'), array('d')
        self._rounds, self._codes = array('i'), array('i')
        self._ids: dict[str, int] = {}
        self._places: defaultdict[str, array[float]] = defaultdict(lambda: array('d'))

    def add(self, number: int, line: str, unended: bool) -> None:
        """Take a line, which the file's end may have cut off if it is ``unended``."""
        start = self._kit.start.search(line)
        found = start and _parsed(self._kit, line, start.start())
        self._lines += start is not None
        step = self._step(line[: start.start()], found) if start and found else math.nan
        # A last line with no line end must have all the parts of the one before it.
        signs = _WORDS.sub('', line)[-8:] if found else ''
        if not found or math.isnan(step) or (unended and self._signs not in ('', signs)):
            self._skipped, self._first_skipped = self._skipped + 1, self._first_skipped or number
            if self._kit.period and (stated := self._kit.period.search(line)):
                self._period = int(stated[1]) / 1000
            return
        self._signs = signs
        for anchor, distance, place in found.ranges:
            self._rounds.append(len(self._steps))
            self._codes.append(self._ids.setdefault(anchor, len(self._ids)))
            self._distances.append(distance)
            if place:
                self._places[anchor].extend((len(self._steps), *place))
        self._steps.append(step)
        if len(self._ids) > MAX_IDS:
            raise self.error(f'it has too many ids: the limit is {MAX_IDS} anchors')

    def _step(self, prefix: str, found: Round) -> float:
        """Return a whole line's stamp, else its counter, else its place; NaN if it is damaged."""
        stamp = _stamp(prefix) if prefix else None
        if _FIGURES.sub('', prefix) + str(bool(stamp)) != self._shape:
            return math.nan
        if not (stamp and self._stamped):
            self._counted = found.counter is not None
            return self._lines - 1 if found.counter is None else found.counter
        text, usual = stamp[0].replace(',', '.'), self._sample.replace(',', '.')
        # The digits of a line that was cut may run into the next line's stamp.
        digits = len(text.partition('.')[0]) - len(usual.partition('.')[0])
        if re.search(r'\d$|\d\.$', prefix[: stamp.start()]) or re.match(
            r'\.?\d', prefix[stamp.end() :]
        ):
            return math.nan
        if ':' not in usual and len(usual.partition('.')[0]) >= 10 and digits:
            return math.nan
        self._short_start |= not self._steps and digits < 0
        try:
            return cells.parse_date(text) if ':' in usual else float(text)
        except ValueError:
            return math.nan

    def contents(self, request: Request) -> Contents:
        """Return the ranges of the lines that were added."""
        distance = np.array(self._distances)
        good = ~np.isnan(distance)
        if not good.any():
            raise self.error(f'no line of the {self._kit.name} holds a range; check the anchors')
        time = self._times(request)
        rounds = np.array(self._rounds)
        failed = np.count_nonzero(~good)
        if (
            self._short_start
            and len(time) > 2
            and time[1] - time[0] > 10 * np.diff(time)[1:].mean()
        ):
            # The recording began in the middle of the first stamp.
            good &= rounds > 0
            self._skipped, self._first_skipped = self._skipped + 1, 1
        ids = Ids(np.array(self._codes)[good], list(self._ids))
        ranges = linked(time[rounds[good]], distance[good], ids, None, request.labels)
        places = {name: np.array(rows).reshape(-1, 4) for name, rows in self._places.items()}
        for rows in places.values():
            rows[:, 0] = time[rows[:, 0].astype(int)]
        if failed:
            self.note(f'left out {failed:,} ranges: marked invalid')
        if self._skipped:
            self.note(skipped_lines(self._skipped, self._first_skipped))
        part = Part(RANGES, ranges, self.path, self._kit.name, self._kit.unit)
        return Contents([part], places, notes=self.notes)

    def _times(self, request: Request) -> Array:
        steps = np.array(self._steps)
        if not self._stamped:
            rate = request.take('sample_rate') or (self._period and 1 / self._period)
            if not rate:
                raise self.error(f'its lines have no time; set sample_rate to {self._kit.steps}')
            return (unwrapped(steps, (2**32,)) if self._counted else steps) / rate
        if ':' in self._sample:
            time = unwrapped(steps, (DAY,))
        elif unit := request.take('time_unit'):
            time = steps / round(1 / SECONDS[unit])
        else:
            time = in_seconds(self, steps)
        if (
            not np.any(time % 1)
            and not re.search(r'[.,]\d', self._sample)
            and np.any(np.diff(time) == 0)
        ):
            self.note('its stamps are whole seconds, so the lines were spread evenly between them')
            time = spread(time) + 1.0
        return time
