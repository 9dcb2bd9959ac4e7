"""The lines that UWB kits print: a row of `KITS` for each."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

from empirical_kf.files.logs.line_formats import LineFormat


@dataclass(frozen=True)
class Kit:
    """One format of lines.

    Attributes:
        name: For the user.
        template: As the parameter ``line_format`` would give it.
        steps: What `sample_rate` counts, with the kit's default.
        period: Finds the milliseconds between rounds in what the kit says as it starts.
    """

    name: str
    template: str
    steps: str = 'the lines a second, or record again with a terminal that stamps each line'
    period: re.Pattern[str] | None = None

    @functools.cached_property
    def format(self) -> LineFormat:
        """The compiled template."""
        return LineFormat(self.template)


_PANS_STEPS = "the lines a second: the tag's update rate, which is 10 unless it was changed"
_BLOCK_STEPS = 'the blocks a second: 1000 over the block duration in ms, so 5 unless it was changed'
_BLOCK_PERIOD = re.compile(
    r'(?:RANGING_DURATION \[ms\]: *|-BLOCK=|(?:initf|respf) \d+ \d+ )([1-9]\d{0,5})\b', re.I
)
_MAUWB = 'AT+RANGE=tid:{tag},mask:{mask:hex},seq:{counter},range:(<{range:cm}<,>?>*)'
_MAUWB_STEPS = "the rounds a second: 1000 over AT+SETCAP's count of tags times its slot in ms"
_POZYX = '{time:ms} ms<,>? {range:mm} mm<,>? {}< dBm>?'

#: Of two that fit a file equally well, the first is taken.
KITS = (
    Kit(
        'DWM1001 les',
        '<{anchor:hex:4}[{x},{y},{z}]={range:m:.2} >*<le_us={} >?<est[{},{},{},{}]>?',
        _PANS_STEPS,
    ),
    Kit(
        'DWM1001 lec',
        'DIST,{count}<,AN{},{anchor:hex:4},{x},{y},{z},{range:m:.2}>*<,POS,{},{},{},{}>?<,>*',
        _PANS_STEPS,
    ),
    Kit(
        'DWM3001',
        '"Block":{counter},{*}"results":[<{"Addr":"{anchor:hex:4}","Status":"{status=Ok}"'
        '<{*}"D_cm":{range:cm}>?{*}}<,>?>*]{*}}',
        _BLOCK_STEPS,
        _BLOCK_PERIOD,
    ),
    Kit(
        'DWM3001',
        'SESSION_INFO_NTF: {{*}block_index={counter}, n_measurements={count}{*}'
        '<\n[mac_address={anchor:0x:4}, status="{status=SUCCESS}"<, distance[cm]={range:cm}>?{*}]'
        '<;>?>* }',
        _BLOCK_STEPS,
        _BLOCK_PERIOD,
    ),
    Kit(
        'Qorvo UCI',
        '# Ranging Data:\nsequence n: {counter}\nranging interval: {interval:ms} ms'
        '\nn of measurement: {count}'
        '<\nstatus: {status=Ok} ({})\nmac address: {anchor:hex} hex\ndistance: {range:cm} cm>*',
        _BLOCK_STEPS,
    ),
    Kit(
        'Arduino DW1000',
        'from: {anchor:hex} <Range|Distance>: {range:m} m< RX power: {}< dBm>?>?',
        "the lines a second, or record again with the Serial Monitor's timestamps on",
    ),
    Kit(
        'TREK1000',
        'mc {mask:hex:2} <{range:mm:hex:8} >*{:hex:4} {counter:hex:2} {time:ms:hex:8} '
        '<t|a>{tag}:{}< {:hex:4}>?',
    ),
    Kit('Makerfabs MaUWB', _MAUWB + '{*}ancid:(<{anchor}<,>?>*)', _MAUWB_STEPS),
    Kit('Makerfabs MaUWB', _MAUWB + ',rssi:(<{}<,>?>*)', _MAUWB_STEPS),
    Kit('Makerfabs MaUWB', '"id":{tag},"range":[<{range:cm}<,>?>*]}', _MAUWB_STEPS),
    Kit(
        'Makerfabs ESP32 UWB',
        '"links":[<{"A":"{anchor:hex}","R":"{range:m}"{*}}<,>?>*]}',
        'the lines a second, which is 1 unless the sketch was changed',
    ),
    Kit('Pozyx', '{anchor:0x}<:|,>? ' + _POZYX),
    Kit('Pozyx', _POZYX),
)
