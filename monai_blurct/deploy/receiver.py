"""The node's side that scanners call: C-ECHO and C-STORE."""

from __future__ import annotations

import logging
import socket
import sqlite3
import time
from typing import Any

from pydicom import Dataset, uid
from pynetdicom import AE, evt
from pynetdicom.events import Event
from pynetdicom.sop_class import Verification  # type: ignore[attr-defined]

from monai_blurct.deploy.node_config import NodeConfig
from monai_blurct.deploy.recipe import key_of
from monai_blurct.deploy.spool import Spool, SpoolFullError
from monai_blurct.errors import InputError

logger = logging.getLogger(__name__)
STORAGE_CLASSES = (uid.CTImageStorage, uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)
# In order of preference: a sender that offers several is never led to compress with loss.
TRANSFER_SYNTAXES = (
    uid.ExplicitVRLittleEndian,
    uid.ImplicitVRLittleEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
    uid.JPEGLosslessSV1,
    uid.JPEGLossless,
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
    uid.HTJ2KLossless,
    uid.HTJ2KLosslessRPCL,
    uid.RLELossless,
    uid.JPEGLSNearLossless,
    uid.JPEG2000,
    uid.HTJ2K,
)
_SUCCESS, _OUT_OF_RESOURCES, _NOT_UNDERSTOOD = 0x0000, 0xA700, 0xC000
_MOST_ASSOCIATIONS = 32


class Receiver:
    """Stores what a route takes before it acknowledges it. ``heard`` has the time of each series' latest image."""

    def __init__(self, config: NodeConfig, spool: Spool) -> None:
        self.config, self.spool = config, spool
        self.heard: dict[str, float] = {}
        self._noted: tuple[object, ...] = ()
        self._entity = entity = AE(config.address.ae_title)
        entity.require_calling_aet, entity.require_called_aet = list(config.allow), True
        entity.maximum_associations, entity.maximum_pdu_size = _MOST_ASSOCIATIONS, 2**17
        entity.add_supported_context(Verification)
        for storage_class in STORAGE_CLASSES:
            entity.add_supported_context(storage_class, list(TRANSFER_SYNTAXES))

    def start(self) -> None:
        address = self.config.address
        handlers: Any = [
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_REJECTED, _note_refusal),
            (evt.EVT_CONN_OPEN, send_at_once),
        ]
        try:
            self._entity.start_server((address.host, address.port), False, address.tls, handlers)
        except OSError as error:
            raise InputError(
                f"{address.host}:{address.port} cannot be listened on ({error.strerror}); change host or port"
            ) from error

    def stop(self) -> None:
        self._entity.shutdown()

    def _store(self, event: Event) -> int:
        try:
            header = event.dataset
            series_uid, image_uid = (
                str(header.get(keyword) or "").strip() for keyword in ("SeriesInstanceUID", "SOPInstanceUID")
            )
            routes = [name for name, route in self.config.routes.items() if route.takes(header)]
            unwanted = _unwanted(header)
        except Exception:
            series_uid = image_uid = ""
        if not (series_uid and image_uid):
            logger.warning("Refused an image whose header is damaged or lacks its UIDs.")
            return _NOT_UNDERSTOOD
        series = key_of(series_uid)
        try:
            if (
                reason := unwanted
                or "it is this node's output" * self.spool.is_derived(series)
                or "no route matches" * (not routes)
            ):
                self._note_once("Series %s: not kept, since %s.", series[:12], reason)
                return _SUCCESS
            self.heard[series] = time.monotonic()
            self.spool.store(key_of(repr((series_uid, image_uid))), series, routes, event.encoded_dataset())
            self.heard[series] = time.monotonic()
        except (SpoolFullError, OSError, sqlite3.Error) as error:
            cause = "is full" if isinstance(error, SpoolFullError) else f"cannot be written ({error})"
            self._note_once("Series %s: refused, since the spool %s.", series[:12], cause)
            return _OUT_OF_RESOURCES
        return _SUCCESS

    def _note_once(self, *message: Any) -> None:
        if message != self._noted:
            self._noted = message
            logger.warning(*message)


def send_at_once(event: Event) -> None:
    """Each small answer would otherwise wait some 40 ms for more to send."""
    connection: Any = event.assoc.dul.socket
    connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _unwanted(header: Dataset) -> str:
    if any(item.get("Manufacturer") == "monai-blurct" for item in header.get("ContributingEquipmentSequence") or []):
        return "it was derived by monai-blurct"
    return "it is a localizer" * ("LOCALIZER" in str(header.get("ImageType")).upper())


def _note_refusal(event: Event) -> None:
    request: Any = event.assoc.requestor.primitive
    logger.warning(
        "Refused the caller %r at %s, who asked for %r.",
        request.calling_ae_title,
        event.assoc.requestor.address,
        request.called_ae_title,
    )
