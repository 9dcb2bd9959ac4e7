"""Small sites for the tests of the survey, made from nothing but Pythagoras."""

from dataclasses import replace

import numpy as np

from empirical_kf.estimation.recording import Ranges, Recording, Series, Truth
from empirical_kf.survey import Known

ROOM = {
    '1': (0.0, 0.0, 2.4),
    '2': (9.0, 0.0, 2.6),
    '3': (8.5, 6.5, 2.2),
    '4': (-0.5, 6.0, 2.5),
    '5': (4.0, -0.8, 2.0),
}
HEIGHT = 0.4


def loop(time):
    """Return x + iy along a figure that covers `ROOM` in 30 s."""
    return 4.3 + 3.7 * np.sin(0.24 * time) + 1j * (3 + 2.6 * np.sin(0.72 * time + 1.3))


def drive(
    anchors=ROOM,
    path=loop,
    seed=0,
    *,
    duration=30.0,
    rate=5.0,
    noise=0.03,
    offset=0.1,
    scale=0.0,
    blocked=0.0,
    reach=np.inf,
    tags=None,
    odometry=False,
    reference=False,
):
    """Return a recording of a robot that faces the way it goes. It holds no anchors."""
    generator, levers = np.random.default_rng(seed), tags or {'': (0.0, 0.0, 0.0)}
    links = tuple((anchor, tag) for anchor in anchors for tag in levers)
    time = np.arange(int(duration * rate * len(links))) / (rate * len(links))
    link = np.arange(len(time)) % len(links)

    def velocity(time):
        return (path(time + 1e-3) - path(time - 1e-3)) / 2e-3

    place = np.array([anchors[anchor] for anchor, _ in links])[link]
    lever = np.array([complex(*levers[tag][:2]) for _, tag in links])[link]
    tag = path(time) + lever * np.exp(1j * np.angle(velocity(time)))
    distance = np.hypot(np.abs(tag - place[:, 0] - 1j * place[:, 1]), place[:, 2] - HEIGHT)
    error = offset + scale * distance + noise * generator.standard_t(4, len(time))
    spells = (int(duration / 2) + 1, len(links))
    detours = (generator.random(spells) < blocked) * generator.uniform(0.3, 1.5, spells)
    error += detours[(time / 2).astype(int), link]
    ranges = Ranges(time, distance + error, link, links).select(distance < reach)
    recording = Recording(ranges=ranges, tags=tags or {}, parameters={'tag_height': HEIGHT})
    ticks = np.arange(0, duration, 0.05)
    if odometry:
        turn = np.gradient(np.unwrap(np.angle(velocity(ticks))), ticks)
        values = np.column_stack([np.abs(velocity(ticks)), 0 * ticks, turn + 0.004])
        values += generator.normal(0, 0.01, values.shape)
        recording = replace(recording, readings={'odometry': Series(ticks, values)})
    if reference:
        track = np.column_stack([path(ticks).real, path(ticks).imag, 0 * ticks + HEIGHT])
        recording = replace(recording, truth=Truth(Series(ticks, track)))
    return recording


def between(anchors=ROOM, seed=0, reach=np.inf, noise=0.03):
    """Return three ranges for each pair of anchors in reach."""
    generator = np.random.default_rng(seed)
    return {
        (one, other): (distance + generator.normal(0, noise, 3)).tolist()
        for one in anchors
        for other in anchors
        if one < other
        and (distance := np.linalg.norm(np.subtract(anchors[one], anchors[other]))) < reach
    }


def heights(anchors=ROOM):
    return Known(heights={name: point[2] for name, point in anchors.items()})


def errors(found, truth, align=True):
    """Return each anchor's error in x and y, after the best turn, shift and mirror."""
    from scipy.linalg import orthogonal_procrustes

    ours = np.array([point[:2] for point in found.values()])
    true = np.array([truth[name][:2] for name in found])
    if align:
        true = true - true.mean(axis=0)
        true = true @ orthogonal_procrustes(true, ours - ours.mean(axis=0))[0] + ours.mean(axis=0)
    return ours - true


def worst(found, truth=ROOM, align=True):
    return np.linalg.norm(errors(found, truth, align), axis=1).max()


def inside(found, truth=ROOM, align=True):
    """Say for each anchor whether its written deviations' 95% region holds the truth."""
    deviations = np.array([point.deviation[:2] for point in found.values()])
    return np.sum((errors(found, truth, align) / deviations) ** 2, axis=1) < 5.99
