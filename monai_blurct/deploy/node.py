"""The DICOM node: it receives series, converts them by their routes, and sends them on."""

from __future__ import annotations

import logging
import shutil
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

import pydicom

from monai_blurct.deploy.node_config import NodeConfig
from monai_blurct.deploy.receiver import Receiver
from monai_blurct.deploy.recipe import key_of
from monai_blurct.deploy.sender import Backoff, Sender
from monai_blurct.deploy.spool import Spool, Work
from monai_blurct.deploy.worker import Outcome, Worker

logger = logging.getLogger(__name__)
_POLL_SECONDS, _TIDY_SECONDS = 0.2, 10.0
_MOST_CRASHES = 2
# Decompressed, a series can be several times the size that arrived.
_OUTPUT_GROWTH = 5


def load_routes(config: NodeConfig) -> Worker:
    """A worker with every route's model, which shows that each can run."""
    worker = Worker({f"route {name}": route.recipe for name, route in config.routes.items()})
    worker.start()
    return worker


def serve(config: NodeConfig, worker: Worker, stop: threading.Event, retry: bool = False) -> None:
    """Run until ``stop`` is set. With ``retry``, series that were set aside are tried again."""
    # The libraries' messages quote headers.
    for name in ("pynetdicom", "pydicom"):
        logging.getLogger(name).propagate = False
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    warnings.simplefilter("ignore")
    with ExitStack() as running:
        spool = Spool(config.spool, config.spool_limit_bytes)
        running.callback(spool.close)
        if retry:
            spool.retry()
        for name in {delivery.route for delivery in spool.deliveries()} - config.routes.keys():
            logger.warning(
                "Results of the route %s wait in the spool, and are sent once a route has that name again.", name
            )
        receiver = Receiver(config, spool)
        receiver.start()
        senders = [Sender(config.address.ae_title, route, spool) for route in config.routes.values()]
        steps = [
            _Dispatcher(config, spool, receiver, worker, stop).convert_next,
            *(sender.send_due for sender in senders),
        ]
        threads = [threading.Thread(target=_repeat, args=(step, stop), daemon=True) for step in steps]
        for thread in threads:
            thread.start()
            running.callback(thread.join, 5)
        for end in (worker.close, *(sender.stop for sender in senders), receiver.stop, stop.set):
            running.callback(end)
        logger.info("Listening as %s%s.", config.address, ", with TLS" * bool(config.address.tls))
        while not stop.wait(_POLL_SECONDS):
            pass
    logger.info("Stopped. Unfinished work stays in the spool.")


def _repeat(step: Callable[[], object], stop: threading.Event) -> None:
    pause = Backoff()
    while not stop.is_set():
        try:
            is_busy, pause = step(), Backoff()
            stop.wait(0 if is_busy else _POLL_SECONDS)
        except Exception as error:
            # Only an OS error's text is sure to quote no header.
            pause.extend()
            logger.error(
                "%s; going on in %g s.", error if isinstance(error, OSError) else type(error).__name__, pause.seconds
            )
            stop.wait(pause.seconds)


class _Dispatcher:
    def __init__(
        self, config: NodeConfig, spool: Spool, receiver: Receiver, worker: Worker, stop: threading.Event
    ) -> None:
        self.config, self.spool, self.receiver, self.worker, self.stop = config, spool, receiver, worker, stop
        # The time that the node was down is no silence of the sender's.
        self._started = self._tidied = time.monotonic()
        self._crashes: Counter[tuple[str, str]] = Counter()
        self._postponed: dict[tuple[str, str], Backoff] = {}

    def convert_next(self) -> bool:
        """The oldest series that has fallen quiet, if there is one."""
        now, heard = time.monotonic(), self.receiver.heard
        if now - self._tidied > _TIDY_SECONDS:
            self._tidied = now
            self.spool.tidy()
            for series in [
                series for series, last in list(heard.items()) if now - last > 86400 + self.config.quiet_seconds
            ]:
                heard.pop(series, None)
        for task in self.spool.waiting():
            if (
                now - heard.get(task[0], self._started) >= self.config.quiet_seconds
                and self._postponed.get(task, Backoff()).is_over
            ):
                self._convert(self.spool.work(*task))
                return True
        return False

    def _convert(self, work: Work) -> None:
        task, label, output, started = (
            (work.series, work.route),
            work.series[:12],
            self.spool.new_output(),
            time.monotonic(),
        )
        if work.route in self.config.routes:
            outcome = self.worker.convert(f"route {work.route}", work.files, output)
        else:
            outcome = Outcome("failed", "the config has no route of that name any more; add it, and start with --retry")
        if outcome.kind == "done":
            derived = pydicom.dcmread(next(output.iterdir()), specific_tags=["SeriesInstanceUID"]).SeriesInstanceUID
            self.spool.finish(work, output, key_of(derived))
            logger.info(
                "Series %s: route %s converted %d files in %.1f s.",
                label,
                work.route,
                len(work.files),
                time.monotonic() - started,
            )
        else:
            shutil.rmtree(output, ignore_errors=True)
            if self.stop.is_set():
                return
            self._crashes[task] += outcome.kind == "crashed"
            is_cramped = not self.spool.has_room(
                _OUTPUT_GROWTH * sum(file.stat().st_size for file in work.files if file.exists())
            )
            # More of it may have come meanwhile, such as the slice that it lacked.
            has_grown = self.receiver.heard.get(work.series, 0) > started
            if is_cramped or has_grown or (outcome.kind == "crashed" and self._crashes[task] < _MOST_CRASHES):
                self._postponed.setdefault(task, Backoff()).extend()
                logger.warning(
                    "Series %s: route %s will try again%s.", label, work.route, "; the disk is nearly full" * is_cramped
                )
                return
            folder = self.spool.set_aside(work, outcome.reason)
            logger.warning(
                "Series %s: route %s set it aside; the reason is in %s.", label, work.route, folder / "reason.txt"
            )
        self._crashes.pop(task, None)
        self._postponed.pop(task, None)
