"""A node, an archive and senders, all on loopback."""

import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager

import pydicom
import yaml
from pydicom import uid
from pynetdicom import AE, evt

from tests.scans import anatomy, write_series

HOST = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.05)
    return result


def series(folder, number, slices=3, **tags):
    write_series(folder / f"s{number}", anatomy(slices, seed=number), SeriesInstanceUID=f"1.2.99.{number}", **tags)
    return [folder / f"s{number}" / f"{index}.dcm" for index in range(slices)]


def send(port, files, caller="CT1", tls=None):
    """Each file's status; None where there was no answer."""
    entity, images = AE(caller), [pydicom.dcmread(file) for file in files]
    for pair in {(image.SOPClassUID, image.file_meta.TransferSyntaxUID) for image in images}:
        entity.add_requested_context(*pair)
    association, statuses = entity.associate(HOST, port, ae_title="BLURCT", tls_args=tls), []
    for image in images:
        try:
            statuses.append(association.send_c_store(image).get("Status"))
        except RuntimeError:
            statuses.append(None)
    association.release()
    return statuses


class Archive:
    """``arrivals`` has every image that was stored, under the UID of its source."""

    def __init__(self, tls=None):
        self.port, self.tls, self.arrivals, self.rejected_patient, self._server = (
            free_port(),
            tls,
            defaultdict(list),
            None,
            None,
        )

    def start(self):
        entity = AE("PACS")
        entity.add_supported_context(uid.CTImageStorage)
        self._server = entity.start_server((HOST, self.port), False, self.tls, [(evt.EVT_C_STORE, self._store)])
        return self

    def stop(self):
        if self._server:
            self._server.ae.shutdown()
        self._server = None

    def results(self, files):
        sources = [pydicom.dcmread(file, stop_before_pixels=True).SOPInstanceUID for file in files]
        wait_for(lambda: all(source in self.arrivals for source in sources))
        return [self.arrivals[source][0] for source in sources]

    def _store(self, event):
        image = event.dataset
        if image.PatientID == self.rejected_patient:
            return 0xC000
        image.file_meta = event.file_meta
        self.arrivals[image.SourceImageSequence[0].ReferencedSOPInstanceUID].append(image)
        return 0


class Node:
    def __init__(self, folder, profile_file, archive_port, route=None, **settings):
        self.port, self.config, self.spool, self._log = (
            free_port(),
            folder / "node.yaml",
            folder / "spool",
            folder / "node.log",
        )
        lung = {
            "name": "lung",
            "match": {"ConvolutionKernel": "SOFT"},
            "run": ["kernel", "--profile", str(profile_file)],
        }
        lung["send_to"] = {"ae_title": "PACS", "host": HOST, "port": archive_port}
        usual = {"ae_title": "BLURCT", "port": self.port, "spool": "spool", "quiet_seconds": 0.5, "allow": ["CT1"]}
        self.config.write_text(yaml.safe_dump(usual | {"routes": [lung | (route or {})]} | settings))
        self._log.touch()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def held(self):
        return [file for name in ("incoming", "outgoing") for file in self.spool.glob(f"{name}/**/*.dcm")]

    def start(self, *options):
        starts = self.log.count("Listening")
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "monai_blurct", "serve", self.config, *options], stdout=log, stderr=log
            )
        wait_for(lambda: self.log.count("Listening") > starts or self.process.poll() is not None)
        assert self.process.poll() is None, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    @contextmanager
    def running(self):
        try:
            self.start()
            yield self
            self.process.terminate()
            assert self.process.wait(60) == 0, self.log
        finally:
            self.kill()
