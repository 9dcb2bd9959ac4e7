"""UWB radios, which measure against anchors at known places."""

from __future__ import annotations

from empirical_kf import columns
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.uwb.ranging import Ranging

RANGE = Sensor(
    name='range',
    meaning='the distance from a tag to an anchor in m',
    source=Source(
        'range',
        'uwb/range',
        'sensor_msgs/msg/Range',
        'Describe it with range_list_field, range_field and range_anchor_field',
        hint='uwb|rang|dist|tof|beacon|linktrack|rtls',
        starts=True,
    ),
    quantities=(columns.RANGE,),
    unit='m',
    sizes=(0.0, 1e6),
    advice='if they are not in metres, set range_scale',
    measurement=Ranging(),
    model='ranges',
)
TDOA = Sensor(
    name='tdoa',
    meaning="a tag's distance to an anchor less that to a reference, in m",
    source=Source(
        'tdoa',
        'tdoa',
        'sensor_msgs/msg/Range',
        'Describe it with tdoa_field, tdoa_anchor_field and tdoa_reference_field',
        hint='tdoa',
    ),
    quantities=(columns.Quantity('difference', 'tdoa diff distancediff tdoameas', columns.METRES),),
    unit='m',
    sizes=RANGE.sizes,
    advice=RANGE.advice,
    measurement=RANGE.measurement,
)
