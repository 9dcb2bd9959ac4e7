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
from empirical_kf.columns import METRES, SECONDS
from empirical_kf.files.links import anchor_of_file, linked
from empirical_kf.files.logs.line_formats import LineFormat, Round
from empirical_kf.files.logs.uwb_kits import KITS, Kit
from empirical_kf.files.request import RANGES, Contents, Part, Progress, Request
from empirical_kf.files.tables import cells
from empirical_kf.files.tables.layout import is_comment
from empirical_kf.files.tables.named import unit_of, with_parameter
from empirical_kf.files.tables.ranges import rows_of_tag
from empirical_kf.files.tables.rows import skipped_lines
from empirical_kf.files.tables.table import MAX_IDS, Column, Ids
from empirical_kf.files.tables.times import COUNTER_PERIODS, DAY, clock_seconds, spread, unwrapped
from empirical_kf.files.text import Remarks, TextFile

#: What the user's own format is called.
OWN_FORMAT = 'line_format'
#: In a record of several lines, one that is indented so belongs to it, even if it is not read.
_INDENT = ' ' * 4
#: A whole stamp between this and 2 ** 32 is no Unix time but a count, which may wrap to few digits.
_UNIX_END = 2**31
#: No kit's line is longer, with its stamp.
_LONGEST = 4096
_NOISE = re.compile(r'\x1b\[[0-9;?]*[A-Za-z]|[\x01-\x08\x0e-\x1f\x7f]|dwm> ?')
_NUMBER = re.compile(r'\d{1,19}(?:\.\d{1,18}|,\d{1,18}(?=[;\t]))?(?:[eE]\+?\d\d?)?(?!\d)')
_FIGURES = re.compile(r'[\d.]+|\s+')
_WORDS = re.compile(r'[\w.+-]+')


def find_kit(path: Path, request: Request) -> Kit | None:
    """Return the user's format if it fits a file's start, else the kit that fits most often."""
    text = next(TextFile(path, noisy=True).pieces(), '')
    if template := request.get('line_format'):
        own = Kit(OWN_FORMAT, template)
        if _prefixes(text, own.format):
            request.take('line_format')
            return own
    lowered = text.lower()
    counts = [kit.format.may_be_in(lowered) and len(_prefixes(text, kit.format)) for kit in KITS]
    return KITS[counts.index(max(counts))] if any(counts) else None


def read_lines(path: Path, kit: Kit, request: Request, progress: Progress | None) -> Contents:
    """Return the ranges in a kit's whole lines, and the anchors' positions if it gives them."""
    file = TextFile(path, noisy=True)
    log = _Log(path, kit, _prefixes(next(file.pieces()), kit.format))
    for number, line in _records(_pieces(file, progress), kit.format):
        log.add(number, line, file.unended)
    return log.contents(request)


def _pieces(file: TextFile, progress: Progress | None) -> Iterator[str]:
    for piece in file.pieces():
        yield piece
        if progress:
            progress(file.share)


def _records(pieces: Iterable[str], form: LineFormat) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank and its number, joined to any that continue it."""
    number, first, held = 0, 0, ''
    for piece in pieces:
        for whole in _NOISE.sub('', piece).split('\n')[:-1]:
            number, line = number + 1, whole.strip()[:_LONGEST]
            if not line:
                continue
            if form.goes_on is None:
                yield number, line
                continue
            goes_on = held and not form.start.search(line)
            if goes_on and (rest := form.goes_on.search(line)):
                held = f'{held} {line[rest.start() :]}'[:_LONGEST]
            elif not (goes_on and _INDENT in whole):
                if held:
                    yield first, held
                first, held = number, line
    if held:
        yield first, held


def _prefixes(text: str, form: LineFormat) -> list[str]:
    """Return what stands before the kit's own text in its first whole lines."""
    found = []
    for _, line in _records([text] if form.start.search(text) else [], form):
        start = form.start.search(line)
        if start and not is_comment(line[: start.start()]) and _parsed(form, line, start.start()):
            found.append(line[: start.start()])
            if len(found) == 200:
                break
    return found


def _parsed(form: LineFormat, line: str, start: int) -> Round | None:
    text = line[start:]
    if line[-1] not in '\'"':
        return form.parse(text)
    # A script may have saved the line as a quoted cell, or as Python's text of its bytes.
    bare = re.sub(r"""(\\r)?(\\n)?['"]$""", '', text)
    return form.parse(bare.replace('""', '"').strip()) or form.parse(text)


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
        self._short_start = False
        self._steps, self._distances = array('d'), array('d')
        self._rounds, self._codes = array('i'), array('i')
        self._clock, self._counters, self._tag_codes = array('d'), array('d'), array('i')
        self._ids: dict[str, int] = {}
        self._tags: dict[str, int] = {}
        self._places: defaultdict[str, array[float]] = defaultdict(lambda: array('d'))

    def add(self, number: int, line: str, unended: bool) -> None:
        """Take a line, which the file's end may have cut off if it is ``unended``."""
        start = self._kit.format.start.search(line)
        found = start and _parsed(self._kit.format, line, start.start())
        self._lines += start is not None
        step = self._step(line[: start.start()]) if start and found else math.nan
        # A last line with no line end must have all the parts of the one before it.
        signs = _WORDS.sub('', line)[-8:] if found else ''
        if not found or math.isnan(step) or (unended and self._signs not in ('', signs)):
            self._skipped, self._first_skipped = self._skipped + 1, self._first_skipped or number
            if self._kit.period and (stated := self._kit.period.search(line)):
                self._period = int(stated[1]) / 1000
            return
        self._signs, self._period = signs, found.interval or self._period
        for anchor, distance, place in found.ranges:
            self._rounds.append(len(self._steps))
            self._codes.append(self._ids.setdefault(anchor, len(self._ids)))
            self._distances.append(distance)
            if place:
                self._places[anchor].extend((len(self._steps), *place))
        self._steps.append(step)
        self._clock.append(math.nan if found.time is None else found.time)
        self._counters.append(math.nan if found.counter is None else found.counter)
        self._tag_codes.append(self._tags.setdefault(found.tag, len(self._tags)))
        if max(len(self._ids), len(self._tags)) > MAX_IDS:
            raise self.error(f'it has too many ids: the limit is {MAX_IDS} anchors or tags')

    def _step(self, prefix: str) -> float:
        """Return a whole line's stamp, else its place; NaN if it is damaged."""
        stamp = _stamp(prefix) if prefix else None
        if _FIGURES.sub('', prefix) + str(bool(stamp)) != self._shape:
            return math.nan
        if not (stamp and self._stamped):
            return self._lines - 1
        text, usual = stamp[0].replace(',', '.'), self._sample.replace(',', '.')
        # The digits of a line that was cut may run into the next line's stamp.
        digits = len(text.partition('.')[0]) - len(usual.partition('.')[0])
        if re.search(r'\d$|\d\.$', prefix[: stamp.start()]) or re.match(
            r'\.?\d', prefix[stamp.end() :]
        ):
            return math.nan
        wraps = usual.isdigit() and _UNIX_END < int(usual) < 2**32
        if ':' not in usual and len(usual.partition('.')[0]) >= 10 and digits and not wraps:
            return math.nan
        self._short_start |= not self._steps and digits < 0
        try:
            return cells.parse_date(text) if ':' in usual else float(text)
        except ValueError:
            return math.nan

    def contents(self, request: Request) -> Contents:
        """Return the ranges of the lines that were added."""
        distance, unit = self._metres(request)
        good = ~np.isnan(distance)
        if not good.any():
            raise self.error(f'no line of the {self._kit.name} holds a range; check the anchors')
        time = self._times(request)
        rounds = np.array(self._rounds)
        failed = np.count_nonzero(~good)
        tags = Ids(np.array(self._tag_codes)[rounds], list(self._tags))
        if request.get('tag') and any(tags.names):
            good &= rows_of_tag(self, tags, request.take('tag'))
        if (
            self._short_start
            and len(time) > 2
            and time[1] - time[0] > 10 * np.diff(time)[1:].mean()
        ):
            # The recording began in the middle of the first stamp.
            good &= rounds > 0
            self._skipped, self._first_skipped = self._skipped + 1, 1
        ids = Ids(np.array(self._codes)[good], self._anchors(request))
        tags = Ids(tags.codes[good], tags.names)
        ranges = linked(time[rounds[good]], distance[good], ids, tags, request.labels)
        places = {name: np.array(rows).reshape(-1, 4) for name, rows in self._places.items()}
        for rows in places.values():
            rows[:, 0] = time[rows[:, 0].astype(int)]
        if failed:
            self.note(f'left out {failed:,} ranges: marked invalid')
        if self._skipped:
            self.note(skipped_lines(self._skipped, self._first_skipped))
        part = Part(RANGES, ranges, self.path, self._kit.name, unit_of(unit, METRES, 'm'))
        return Contents([part], places, notes=self.notes)

    def _metres(self, request: Request) -> tuple[Array, float | None]:
        """Return the ranges, and the size of the unit that they were read in."""
        stated = Column(0, self._kit.format.units['range'])
        (column,) = with_parameter(self, request, 'range_scale', [stated], METRES)
        return column.in_si(np.array(self._distances)), column.scale

    def _anchors(self, request: Request) -> list[str]:
        """Return the anchors' ids. A line that names none is of the file's own anchor."""
        own = anchor_of_file(self.path, request.labels) if '' in self._ids else ''
        if own is None:
            raise self.error(
                "its lines name no anchor; save each anchor's lines in a file named after its id, "
                'in one folder with anchors.csv, or print the id before each line, as in 0x6e2b; '
                'if they do name it, set line_format'
            )
        return [name or own for name in self._ids]

    def _seconds(self, request: Request, values: Array, unit: float | None) -> Array:
        unit = unit or SECONDS.get(request.take('time_unit'))
        return clock_seconds(self, Column(0, unit).in_si(values), bool(unit))

    def _counted(self, request: Request) -> Array:
        """Return the times of lines that have none, by their counters or else by their places."""
        rate = request.take('sample_rate') or (self._period and 1 / self._period)
        if not rate:
            raise self.error(f'its lines have no time; set sample_rate to {self._kit.steps}')
        counters, tags = np.array(self._counters), np.array(self._tag_codes)
        if np.isnan(counters).any() or not np.ptp(counters):
            return np.array(self._steps) / rate
        for tag in range(len(self._tags)):
            # Each tag counts for itself, so it starts where the line above its first one is.
            rows = np.flatnonzero(tags == tag)
            own = unwrapped(counters[rows], COUNTER_PERIODS)
            counters[rows] = own + (counters[rows[0] - 1] - own[0] if tag else 0)
        return counters / rate

    def _times(self, request: Request) -> Array:
        steps, clock = np.array(self._steps), np.array(self._clock)
        if not self._stamped:
            # Some firmware prints a zero in place of its clock.
            if np.ptp(clock) > 0:
                return self._seconds(request, clock, self._kit.format.units['time'])
            return self._counted(request)
        is_date = ':' in self._sample
        time = unwrapped(steps, (DAY,)) if is_date else self._seconds(request, steps, None)
        if (
            not np.any(time % 1)
            and not re.search(r'[.,]\d', self._sample)
            and np.any(np.diff(time) == 0)
        ):
            self.note('its stamps are whole seconds, so the lines were spread evenly between them')
            time = spread(time) + 1.0
        return time
