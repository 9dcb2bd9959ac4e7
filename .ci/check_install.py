"""Use an installed copy from outside the checkout. Arguments: its prefix, and compiled or numpy."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import empirical_kf
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.files import write_track
from empirical_kf.simulation import simulate_uwb

checkout = Path(__file__).resolve().parents[1]
prefix = Path(sys.argv[1]).resolve()
assert checkout not in Path(empirical_kf.__file__).resolve().parents
assert sys.argv[2] == ('compiled' if COMPILED else 'numpy')

assert (prefix / 'share/ament_index/resource_index/packages/empirical_kf').is_file()
for path in [checkout / 'package.xml', *checkout.glob('launch/*.py'), *checkout.glob('config/*')]:
    assert (prefix / 'share/empirical_kf' / path.relative_to(checkout)).exists(), path
for node in ('filter_node', 'fleet_node', 'noise_model_node', 'player_node'):
    assert os.access(prefix / 'lib/empirical_kf' / node, os.X_OK), node

search_path = f'{prefix / "bin"}{os.pathsep}{os.environ["PATH"]}'
with tempfile.TemporaryDirectory() as folder:
    write_track(simulate_uwb(duration=2.0), Path(folder, 'track'))
    for command in (
        'fit track --out model.yaml --report report.html -p method:=paper',
        'replay track --model model.yaml --out estimate.csv',
        'evaluate estimate.csv track/truth.csv',
    ):
        arguments = ['empirical-kf', *command.split()]
        subprocess.run(arguments, cwd=folder, env=os.environ | {'PATH': search_path}, check=True)
print(f'{prefix} works')
