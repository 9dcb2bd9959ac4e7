"""Run the commands of docs/quickstart.md, and the custom layout of docs/drivers.md, as written."""

import re
import shlex
from pathlib import Path

import numpy as np
from bag_writing import START, Types, header, write, xyz

from empirical_kf.cli.main import main
from empirical_kf.files import read_anchors, read_estimates, read_truth

DOCS = Path(__file__).resolve().parents[2] / 'docs'


def block(page, language):
    return re.search(rf'```{language}\n(.*?)```', (DOCS / page).read_text(), re.S)[1]


def circle(time):
    angle = (time - START) / 3
    return np.stack([4 + 2 * np.cos(angle), 3 + 2 * np.sin(angle), 1 + 0 * angle], axis=-1)


def drive(folder):
    """Write the page's anchors, and return each round's time and (address, distance) pairs."""
    (folder / 'anchors.csv').write_text(block('quickstart.md', 'csv'))
    anchors = read_anchors({'anchors_file': str(folder / 'anchors.csv')})
    times = START + np.arange(200) / 10
    distances = np.linalg.norm(circle(times)[:, None] - list(anchors.values()), axis=2)
    distances += np.random.default_rng(3).normal(0, 0.03, distances.shape)
    addresses = [int(name, 16) for name in anchors]
    return [(time, zip(addresses, row)) for time, row in zip(times.tolist(), distances.tolist())]


def error(time, position):
    return np.linalg.norm((position - circle(time))[:, :2], axis=1).mean()


def test_the_quick_start(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    types = Types(Node='uint16 id; float32 dis', LinktrackNodeframe2='Node[] nodes')
    messages = []
    for time, ranges in drive(tmp_path):
        nodes = [{'id': address, 'dis': distance} for address, distance in ranges]
        pose = {'position': xyz(*circle(time))}
        messages += [
            ('/nlink', time, types('LinktrackNodeframe2', nodes=nodes)),
            (
                '/mocap/pose',
                time,
                types('geometry_msgs/PoseStamped', header=header(time), pose=pose),
            ),
        ]
    write(tmp_path / 'my_bag', types, messages)
    commands = re.findall(r'^empirical-kf (.*)', (DOCS / 'quickstart.md').read_text(), re.M)
    assert [main(shlex.split(command)) for command in commands] == [0] * 5
    assert 'position error' in capsys.readouterr().out
    shown, table = read_truth('estimate.mcap').position, read_estimates('estimate.csv')
    assert error(shown.time, shown.values) < 0.1
    assert error(table.time, table.position) < 0.1


def test_the_custom_layout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    types = Types(Peer='uint16 address; int32 cm; uint8 status', Peers='Peer[] peers')
    messages = []
    for time, ranges in drive(tmp_path):
        peers = [{'address': address, 'cm': round(100 * distance)} for address, distance in ranges]
        peers += [{**peer, 'cm': peer['cm'] + 40, 'status': 2} for peer in peers]
        messages.append(('/kit/peers', time, types('Peers', peers=peers)))
    write(tmp_path / 'bag', types, messages, 'mcap')
    Path('kit.yaml').write_text(block('drivers.md', 'yaml'))
    command = 'replay bag --params-file kit.yaml -p anchors_file:=anchors.csv --out estimate.csv'
    assert main(command.split()) == 0
    table = read_estimates('estimate.csv')
    assert error(table.time, table.position) < 0.1
