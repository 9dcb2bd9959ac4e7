"""Run nodes as real processes that talk only within this machine, and talk to them."""

from __future__ import annotations

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.ros.process import NO_ROS

_DOMAINS = range(20, 101)
#: ROS's domain_coordinator also reserves a domain by holding the TCP port this far above it.
_CLAIM_PORT = 32768


class Process:
    """A running program, with its output in ``log_file``, whose folder is its working folder."""

    def __init__(
        self, command: Sequence[str], log_file: Path, variables: Mapping[str, str]
    ) -> None:
        self._log_file = log_file
        with log_file.open('wb') as log:
            self.popen = subprocess.Popen(
                command,
                cwd=log_file.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=variables,
            )

    @property
    def log(self) -> str:
        """What it has printed."""
        return self._log_file.read_text('utf-8', 'replace')

    def stop(self, number: int = signal.SIGINT) -> int:
        """End it, and return its exit status."""
        self.popen.send_signal(number)
        try:
            return self.popen.wait(30)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            return self.popen.wait()


class Loopback:
    """A ROS domain of its own, with one node in this process. Make it with `loopback`.

    Attributes:
        node: That node.
        namespace: Its namespace, and that of the nodes that `start` starts.
        folder: For files that are removed at the end.
        processes: What was started.
    """

    def __init__(self, node: Any, executor: Any, folder: Path) -> None:
        self.node, self.folder, self._executor = node, folder, executor
        self.namespace: str = node.get_namespace()
        self.processes: list[Process] = []
        self._environment = dict(os.environ)

    def start(
        self,
        program: str,
        parameters: Mapping[str, Any] | None = None,
        arguments: Sequence[str] = (),
        variables: Mapping[str, str] | None = None,
    ) -> Process:
        """Start one of the package's nodes. ``arguments`` follow ``--ros-args``."""
        command = [sys.executable, '-m', f'empirical_kf.ros.{program}', '--ros-args']
        command += ['-r', f'__ns:={self.namespace}']
        if parameters:
            file = self.folder / f'{len(self.processes)}.yaml'
            file.write_text(json.dumps({'/**': {'ros__parameters': parameters}}, default=str))
            command += ['--params-file', str(file)]
        return self.run([*command, *arguments], variables)

    def run(self, command: Sequence[str], variables: Mapping[str, str] | None = None) -> Process:
        """Start any program in this domain."""
        environment = {**self._environment, **(variables or {})}
        # The child must find this very copy of the package, whether or not it is installed.
        here = str(Path(__file__).parents[2])
        if Path(here).name not in ('site-packages', 'dist-packages'):
            paths = filter(None, [here, environment.get('PYTHONPATH')])
            environment['PYTHONPATH'] = os.pathsep.join(paths)
        log_file = self.folder / f'{len(self.processes)}.log'
        self.processes.append(Process(command, log_file, environment))
        return self.processes[-1]

    def reliable(self, *topics: str) -> dict[str, str]:
        """Return the parameters that make a node's subscriptions to ``topics`` lose nothing."""
        names = map(self.node.resolve_topic_name, topics)
        return {f'qos_overrides.{name}.subscription.reliability': 'reliable' for name in names}

    def spin(self, seconds: float) -> None:
        """Handle at most one event, waiting at most this long for it."""
        self._executor.spin_once(timeout_sec=seconds)

    def wait(self, condition: Callable[[], object], what: str, seconds: float = 120.0) -> None:
        """Handle events until ``condition`` holds. Raise if a process fails or time runs out."""
        deadline = time.monotonic() + seconds
        running = [item for item in self.processes if item.popen.returncode is None]
        while not condition():
            failed = [item for item in running if item.popen.poll()]
            if (failed and not condition()) or time.monotonic() > deadline:
                logs = ''.join(item.log[-3000:] for item in failed or running)
                raise EmpiricalKfError(f'gave up waiting for {what}; the nodes said:\n{logs}')
            self.spin(0.02)


@contextmanager
def loopback() -> Iterator[Loopback]:
    """Yield a `Loopback`, and end all that it started."""
    try:
        import rclpy

        from empirical_kf.ros.base import FastExecutor
    except ImportError as error:
        raise EmpiricalKfError(NO_ROS.format(error)) from None

    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        with _isolated(folder, stack.enter_context(_free_domain())):
            context = rclpy.Context()
            rclpy.init(args=[], context=context)
            stack.callback(rclpy.shutdown, context=context)
            # A robot's own nodes may use this domain too, but hardly this namespace.
            namespace = f'run{os.urandom(4).hex()}'
            node = rclpy.create_node('loopback', context=context, namespace=namespace)
            stack.callback(node.destroy_node)
            executor = FastExecutor(context=context)
            executor.add_node(node)
            stack.callback(executor.shutdown)
            session = Loopback(node, executor, folder)
        try:
            yield session
        finally:
            for process in session.processes:
                process.stop()


@contextmanager
def _free_domain() -> Iterator[int]:
    """Reserve a domain, since no namespace keeps two runs' /tf and /clock apart."""
    for domain in random.SystemRandom().sample(_DOMAINS, len(_DOMAINS)):
        with socket.socket() as claim:
            try:
                claim.bind(('127.0.0.1', _CLAIM_PORT + domain))
            except OSError:
                continue
            yield domain
            return
    raise EmpiricalKfError('no ROS domain is free on 127.0.0.1; end the other demos and tests')


@contextmanager
def _isolated(folder: Path, domain: int) -> Iterator[None]:
    before = dict(os.environ)
    for name in [*os.environ]:
        if name.startswith(('FASTRTPS_', 'FASTDDS_', 'CYCLONEDDS_', 'ROS_STATIC', 'ROS_DISCOVERY')):
            del os.environ[name]
    os.environ.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE='LOCALHOST',
        ROS_DOMAIN_ID=str(domain),
        ROS_LOG_DIR=str(folder),
    )
    if os.environ.get('ROS_DISTRO') == 'humble':
        os.environ['ROS_LOCALHOST_ONLY'] = '1'
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
