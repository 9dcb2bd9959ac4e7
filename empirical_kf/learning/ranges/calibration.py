"""With no truth: the kit's offsets and scale, as the filter itself comes to believe them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.position import slots
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges.errors import LinkNames
from empirical_kf.models import LinkModel, Model, RangeModel
from empirical_kf.sensors.uwb.links import LinkMemory
from empirical_kf.sensors.uwb.nlos import FAULTY

#: The least deviations of the shared offset (m) and the scale: another day differs that much.
_LEAST_SHARED, _LEAST_SCALE = 0.12, 0.008
#: An offset of this size (m) is halved, since it may as well belong to the places visited.
_INCIDENTAL = 0.06
#: A tag that keeps within this distance (m) shows nothing of single anchors.
_STANDING = 1.0
#: A recording is looked at this many times, since links come and go.
_LOOKS = 20


@dataclass(frozen=True, eq=False)
class Kit:
    """Estimates of the shared offset, the scale, and then each link's offset.

    Attributes:
        mean: Shape (2 + links,).
        information: The inverse of each one's variance; zero for one not seen.
        travel: How far apart the places that the tag went to are, m.
    """

    mean: Array
    information: Array
    travel: float

    @property
    def shared(self) -> float:
        """The offset of all links, m."""
        return float(self.mean[0])

    def applied(self, model: RangeModel, names: LinkNames, own_offsets: bool) -> RangeModel:
        """Return the model with this calibration, and the doubt that is left of it."""
        if not self.information[0]:
            return model
        mean, doubt = self.mean.tolist(), (1 / np.sqrt(self.information + 1e-12)).tolist()
        links = tuple(
            LinkModel(
                anchor=anchor,
                tag=tag,
                offset=mean[at] ** 3 / (mean[at] ** 2 + _INCIDENTAL**2),
                offset_deviation=model.offset_deviation,
            )
            for at, (anchor, tag) in enumerate(names.pairs if own_offsets else (), start=2)
            if self.information[at]
        )
        return replace(
            model,
            noise=model.noise.transformed(shift=mean[0] - model.noise.median),
            scale=min(max(mean[1], -0.3), 0.3),
            common_deviation=min(math.hypot(doubt[0], _LEAST_SHARED), model.common_deviation),
            scale_deviation=min(math.hypot(doubt[1], _LEAST_SCALE), model.scale_deviation),
            links=links,
        )

    def warnings(self, names: LinkNames) -> list[str]:
        """Say so if the tag hardly moved."""
        heard = [names.label(int(link)) for link in np.flatnonzero(self.information[2:])]
        if self.travel > _STANDING or not heard:
            return []
        return [
            f"The tag hardly moved, so this recording cannot separate anchor {heard[0]}'s offset, "
            "or any other's, from the position. The covariance carries that uncertainty. Move "
            'among and around the anchors, or record ground truth.'
        ]


def of(players: Sequence[Player], names: LinkNames, model: Model) -> Kit:
    """Replay recordings under a model, and return what the filter then knows of the kit."""
    return pooled([_of_one(player, names, model) for player in players])


def pooled(kits: Sequence[Kit]) -> Kit:
    """Average estimates. They share their prior and their site, so the doubt hardly shrinks."""
    if not kits:
        return Kit(np.zeros(2), np.zeros(2), 0.0)
    weights = np.array([kit.information for kit in kits])
    mean = np.sum(weights * [kit.mean for kit in kits], axis=0) / (weights.sum(axis=0) + 1e-300)
    return Kit(mean, weights.max(axis=0), max(kit.travel for kit in kits))


def _of_one(player: Player, names: LinkNames, model: Model) -> Kit:
    numbers, tracker = names.of(player), player.part(0, 0).tracker(model)
    belief, places = tracker.belief, []
    mean, information = np.zeros((2, 2 + len(names.pairs)))
    for span in player.chunks(len(player.events) // _LOOKS + 1):
        for _ in tracker.run(player.events, *span):
            pass
        state, tuning = belief.state, belief.tuning
        if 'position' not in state.layout or LinkMemory(state).floor_multipath:
            continue
        places.append(state['position'][:2].copy())
        heard = slots.recent(belief)
        links = LinkMemory(state).link[heard].astype(int)
        at = [state.layout.start(name) for name in ('range_common', 'range_scale')]
        at += (state.layout.start('link_offset') + heard).tolist()
        rows = np.append([0, 1], 2 + numbers[links])
        known = np.append(
            [tuning.ranges.noise.median, tuning.ranges.scale], tuning.links.offset[links]
        )
        # What a faulty link's states hold is its fault.
        sound = np.append([True, True], LinkMemory(state).fault_share[heard] < FAULTY / 2)
        mean[rows[sound]] = (known + state.mean[at])[sound]
        information[rows[sound]] = 1 / state.covariance[at, at][sound]
    return Kit(mean, information, float(np.ptp(places, axis=0).max()) if places else 0.0)
