"""Build and install empirical_kf, with pip or with colcon."""

import os
import re
import shutil
import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

NAME = 'empirical_kf'
NODES = ('filter_node', 'fleet_node', 'noise_model_node', 'player_node')
# Unaligned, the kernel's speed moves by a tenth with where an edit happens to leave its loops.
OPTIMISED = ['-O3', '-g0', '-falign-functions=64', '-falign-loops=32']


def files(folder: str, pattern: str = '*') -> list[str]:
    """Return the files under a folder, by the relative paths that setuptools and colcon need."""
    found = (path for path in Path(folder).rglob(pattern) if '__pycache__' not in path.parts)
    return sorted(path.as_posix() for path in found if path.is_file())


def requirements(*groups: str) -> list[str]:
    """Return the lines of the named files in requirements/."""
    # `colcon build --symlink-install` runs a link to this file from another folder.
    folder = Path(__file__).resolve().parent / 'requirements'
    text = '\n'.join((folder / f'{group}.txt').read_text() for group in groups)
    return [line for line in text.splitlines() if line and not line.startswith('#')]


def data_files() -> list[tuple[str, list[str]]]:
    """Return what ROS looks for under an install prefix."""
    found = [
        ('share/ament_index/resource_index/packages', [f'resource/{NAME}']),
        (f'share/{NAME}', ['package.xml']),
        (f'share/{NAME}/hook', ['resource/commands.dsv']),
    ]
    for path in files('launch') + files('config'):
        found.append((f'share/{NAME}/{Path(path).parent.as_posix()}', [path]))
    if 'bdist_wheel' in sys.argv:
        # pip ignores setup.cfg and puts the nodes in bin/, where `ros2 run` does not look.
        found.append((f'lib/{NAME}', files('resource/wheel')))
    return found


class OptionalKernel(build_ext):
    """Compile the Cython kernel, or install without it where that cannot be done."""

    def run(self) -> None:
        try:
            from Cython.Build import cythonize

            for extension in self.extensions:
                self.suit_old_cython(extension)
                (translated,) = cythonize([extension], build_dir=self.build_temp, language_level=3)
                extension.sources = translated.sources
            super().run()
        except Exception as error:
            if 'build_ext' in sys.argv:  # Asked for by name, so a failure is an error.
                raise
            self.extensions = []
            print(
                f'The fast kernel was not compiled ({error}), so the slower NumPy path will run. '
                'Install a C compiler, the Python headers and Cython, then build again.',
                file=sys.stderr,
            )

    def suit_old_cython(self, extension: Extension) -> None:
        """Build from a copy without `noexcept`, which Ubuntu 22.04's Cython implies but rejects."""
        from Cython import __version__

        if [int(part) for part in re.findall(r'\d+', __version__)[:3]] < [0, 29, 31]:
            for name in extension.sources + extension.depends:
                copy = Path(self.build_temp, name)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(Path(name).read_bytes().replace(b' noexcept', b''))
                shutil.copystat(name, copy)
            extension.sources = [str(Path(self.build_temp, name)) for name in extension.sources]


setup(
    name=NAME,
    version=re.findall(r"__version__ = '(.+)'", Path(NAME, '__init__.py').read_text())[0],
    description='State estimation for ROS 2 with noise models learned from recordings',
    license='Apache-2.0',
    python_requires='>=3.10',
    packages=find_packages(include=[NAME, f'{NAME}.*']),
    package_data={'': ['py.typed', '*.css', '*.html']},
    data_files=data_files(),
    ext_modules=[
        Extension(
            source.removesuffix('.pyx').replace('/', '.'),
            [source],
            depends=files(NAME, '*.pxi'),
            extra_compile_args=[] if '-O' in os.environ.get('CFLAGS', '') else OPTIMISED,
        )
        for source in files(NAME, '*.pyx')
    ],
    cmdclass={'build_ext': OptionalKernel},
    install_requires=requirements('core'),
    extras_require={
        'bags': requirements('bags'),
        'orbit': requirements('orbit'),
        'ulog': requirements('ulog'),
        'ardupilot': requirements('ardupilot'),
        'xlsx': requirements('xlsx'),
        'ros': requirements('ros'),
        'all': requirements('bags', 'orbit', 'ulog', 'ardupilot', 'xlsx', 'ros'),
        'test': requirements('test'),
        'benchmark': requirements('benchmark'),
    },
    entry_points={
        'console_scripts': [
            f'empirical-kf = {NAME}.cli.main:main',
            *(f'{node} = {NAME}.ros.{node}:main' for node in NODES),
        ]
    },
    zip_safe=False,
)
