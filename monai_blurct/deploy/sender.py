"""Sending derived series on, until the archive has them."""

from __future__ import annotations

import logging
import time
from typing import Any

from pydicom import uid
from pynetdicom import AE, evt

from monai_blurct.deploy.node_config import Route
from monai_blurct.deploy.receiver import send_at_once
from monai_blurct.deploy.spool import Delivery, Spool

logger = logging.getLogger(__name__)
_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 1.0, 60.0
# Success, an image that the archive has already, and the warnings under which it was stored.
_STORED = (0x0000, 0x0111, 0xB000, 0xB006, 0xB007)


class Backoff:
    """Waits that double, up to a minute."""

    def __init__(self) -> None:
        self.seconds, self._until = 0.0, 0.0

    @property
    def is_over(self) -> bool:
        return time.monotonic() >= self._until

    def extend(self) -> None:
        self.seconds = min(max(_FIRST_WAIT_SECONDS, 2 * self.seconds), _LONGEST_WAIT_SECONDS)
        self._until = time.monotonic() + self.seconds


class Sender:
    """One route's deliveries. A series that the archive rejects waits by itself, and holds up no other."""

    def __init__(self, ae_title: str, route: Route, spool: Spool) -> None:
        self.route, self.spool, self._entity = route, spool, AE(ae_title)
        self._entity.connection_timeout, self._entity.dimse_timeout, self._entity.network_timeout = 10, 120, 180
        self._entity.add_requested_context(uid.CTImageStorage, [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
        self._absent = Backoff()
        self._rejected: dict[Delivery, Backoff] = {}

    def send_due(self) -> None:
        for delivery in self.spool.deliveries() if self._absent.is_over else ():
            if (
                delivery.route == self.route.name
                and self._rejected.get(delivery, self._absent).is_over
                and not self._send(delivery)
            ):
                self._absent.extend()
                logger.warning(
                    "%s is absent or refuses us; trying again in %g s.", self.route.send_to, self._absent.seconds
                )
                return

    def stop(self) -> None:
        self._entity.shutdown()

    def _send(self, delivery: Delivery) -> bool:
        """Whether the archive could be reached. Each file is removed as soon as it is acknowledged."""
        peer, files, refusal = self.route.send_to, sorted(delivery.folder.glob("*.dcm")), ""
        if files:
            handlers: Any = [(evt.EVT_CONN_OPEN, send_at_once)]
            try:
                tls = (peer.tls, peer.host) if peer.tls else None
                association = self._entity.associate(
                    peer.host, peer.port, ae_title=peer.ae_title, tls_args=tls, evt_handlers=handlers
                )
            except OSError:
                return False
            if not association.is_established:
                return False
            self._absent = Backoff()
            try:
                for file in files:
                    status = association.send_c_store(file).get("Status")
                    if status in _STORED:
                        file.unlink()
                        continue
                    refusal = "no answer" if status is None else f"status 0x{status:04X}"
                    if status is None or status >> 8 == 0xA7:
                        break
            except Exception as error:
                refusal = type(error).__name__
            finally:
                association.release()
        if refusal:
            (wait := self._rejected.setdefault(delivery, Backoff())).extend()
            logger.warning(
                "Series %s: %s did not store it (%s); trying again in %g s.",
                delivery.series[:12],
                peer,
                refusal,
                wait.seconds,
            )
        else:
            self.spool.delivered(delivery)
            self._rejected.pop(delivery, None)
            logger.info("Series %s: delivered to %s by route %s.", delivery.series[:12], peer, delivery.route)
        return True
