"""Generate real message packages for the tests: tf2_msgs, which has no wheel, a driver's, PX4's."""

import ctypes
import fcntl
import functools
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

SOURCE = Path(__file__).parent / 'interfaces'
CACHE = Path(__file__).parents[1] / 'build' / 'test_interfaces'
DEPENDENCIES = {'tf2_msgs': 'geometry_msgs', 'nlink_parser': '', 'px4_msgs': ''}
MANIFEST = """<package format="3">
  <name>{}</name>
  <version>0.0.0</version>
  <description>Messages for the tests of empirical_kf.</description>
  <maintainer email="tests@example.org">empirical_kf</maintainer>
  <license>Apache-2.0</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""


@functools.cache
def generated_environment():
    """Make the packages importable here, and return the variables that do so for a child."""
    import rclpy

    digest = hashlib.sha256(f'{sys.version} {rclpy.__file__} {np.__version__}'.encode())
    for path in [Path(__file__), *sorted(SOURCE.rglob('*.*'))]:
        digest.update(path.read_bytes())
    prefix = CACHE / digest.hexdigest()[:12]
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / 'lock', 'w') as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Tests run in several processes.
        for package in DEPENDENCIES:
            done = prefix / f'{package}.done'
            if not done.exists() and importlib.util.find_spec(package) is None:
                _build(package, prefix)
                done.touch()
    modules = [str(path) for path in prefix.glob('**/*-packages')]
    sys.path += modules
    # This process cannot change its library path, but finds by name what it has already loaded.
    for library in prefix.glob('lib/*.so'):
        ctypes.CDLL(str(library))
    return {
        'PYTHONPATH': _joined('PYTHONPATH', *modules),
        'LD_LIBRARY_PATH': _joined('LD_LIBRARY_PATH', str(prefix / 'lib')),
    }


def _joined(variable, *first):
    return os.pathsep.join(filter(None, [*first, os.environ.get(variable)]))


def _build(package, prefix):
    ros = _joined('AMENT_PREFIX_PATH', sys.prefix)
    generators = (Path(root, 'share', 'rosidl_default_generators') for root in ros.split(':'))
    if not all(map(shutil.which, ['cmake', 'make', 'c++'])):
        pytest.skip('generating message packages needs cmake, make and a C++ compiler')
    if not any(path.is_dir() for path in generators):
        pytest.skip('generating message packages needs rosidl_default_generators')
    environment = {**os.environ, 'AMENT_PREFIX_PATH': ros, 'CMAKE_PREFIX_PATH': ros}
    prefix.mkdir(parents=True, exist_ok=True)
    (CACHE / 'COLCON_IGNORE').touch()
    with tempfile.TemporaryDirectory() as folder:
        source, build = Path(folder, package), Path(folder, 'build')
        shutil.copytree(SOURCE / package, source)
        shutil.copy(SOURCE / 'CMakeLists.txt', source)
        (source / 'package.xml').write_text(MANIFEST.format(package))
        options = {
            'PACKAGE': package,
            'DEPENDENCIES': DEPENDENCIES[package],
            'CMAKE_INSTALL_PREFIX': prefix,
            'CMAKE_INSTALL_RPATH': '$ORIGIN',
            'Python3_EXECUTABLE': sys.executable,
            'BUILD_TESTING': 'OFF',
        }
        for arguments in (
            ['-S', source, '-B', build, *(f'-D{name}={value}' for name, value in options.items())],
            ['--build', build, '--parallel', '2', '--target', 'install'],
        ):
            result = subprocess.run(
                ['cmake', *arguments], env=environment, capture_output=True, text=True
            )
            assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
