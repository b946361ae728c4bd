import json
import random
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pydicom
import pytest

from tests.nodes import HOST, Archive, Node, free_port, send, series, wait_for
from tests.scans import anatomy, hounsfield, validator_errors, write_enhanced

SECRETS = {"PatientName": "Secret^Sam", "PatientID": "SECRET-7", "SeriesDescription": "Secret chest"}


@pytest.fixture(scope="module")
def pair(tmp_path_factory, profile_file):
    archive = Archive().start()
    with Node(tmp_path_factory.mktemp("node"), profile_file, archive.port).running() as node:
        yield node, archive
    archive.stop()
    assert "ecret" not in node.log.lower() and "1.2.99" not in node.log and "Traceback" not in node.log


def test_the_result_is_the_commands_and_is_then_removed(pair, blurct, profile_file, tool, tmp_path):
    (node, archive), files = pair, series(tmp_path, 1, **SECRETS)
    assert send(node.port, files) == [0, 0, 0]
    results = archive.results(files)
    blurct("kernel", files[0].parent, tmp_path / "out", "--profile", profile_file)
    np.testing.assert_array_equal(
        [image.pixel_array * image.RescaleSlope + image.RescaleIntercept for image in results],
        hounsfield(tmp_path / "out"),
    )
    results[0].save_as(tmp_path / "result.dcm", enforce_file_format=True)
    assert not validator_errors(tool("dciodvfy"), tmp_path / "result.dcm")
    wait_for(lambda: not node.held)


def test_only_allowed_callers_are_answered(pair, tool, tmp_path):
    def echo(caller, called):
        return subprocess.run(
            [tool("echoscu"), "-aet", caller, "-aec", called, HOST, str(pair[0].port)], capture_output=True
        ).returncode

    assert echo("CT1", "BLURCT") == 0 and echo("OTHER", "BLURCT") != 0 and echo("CT1", "OTHER") != 0
    assert send(pair[0].port, series(tmp_path, 2), "OTHER") == [None] * 3


def test_resends_and_its_own_output_make_nothing_and_late_slices_join(pair, tmp_path):
    (node, archive), files = pair, series(tmp_path, 3, 5)
    send(node.port, files[::2])
    early = archive.results(files[::2])
    early[0].ConvolutionKernel = "SOFT"
    early[0].save_as(tmp_path / "own.dcm", enforce_file_format=True)
    del early[0].ContributingEquipmentSequence
    early[0].save_as(tmp_path / "stripped.dcm", enforce_file_format=True)
    unmatched = series(tmp_path, 4, ConvolutionKernel="BONE")
    assert set(send(node.port, [tmp_path / "own.dcm", tmp_path / "stripped.dcm", *unmatched, *files])) == {0}
    results = archive.results(files)
    wait_for(lambda: not node.held)
    assert len({image.SeriesInstanceUID for image in results}) == 1 and [image.InstanceNumber for image in results] == [
        1,
        2,
        3,
        4,
        5,
    ]
    assert {len(images) for images in archive.arrivals.values()} == {1} and early[
        0
    ].SOPInstanceUID not in archive.arrivals


def test_a_bad_series_is_set_aside_until_it_is_sent_whole(pair, tmp_path):
    (node, archive), bad, good = pair, series(tmp_path, 5, **SECRETS), series(tmp_path, 6)
    cut = pydicom.dcmread(bad[1])
    cut.PixelData = cut.PixelData[:100]
    cut.save_as(tmp_path / "cut.dcm")
    send(node.port, [bad[0], tmp_path / "cut.dcm", bad[2], *good])
    archive.results(good)
    (reason,) = node.spool.glob("aside/*/reason.txt")
    assert "damaged" in reason.read_text() and len(list(reason.parent.glob("*.dcm"))) == 3
    send(node.port, bad[1:2])
    archive.results(bad)
    wait_for(lambda: not reason.exists() and not node.held)


def test_a_series_that_the_archive_rejects_blocks_no_other(pair, tmp_path):
    (node, archive), first, second = pair, series(tmp_path, 7, PatientID="X"), series(tmp_path, 8)
    archive.rejected_patient = "X"
    send(node.port, [*first, *second])
    archive.results(second)
    assert "status 0xC000" in node.log and node.held
    archive.rejected_patient = None
    archive.results(first)


@pytest.mark.filterwarnings("ignore")
def test_uids_never_become_paths(pair, tmp_path):
    (node, archive), files = pair, series(tmp_path, 9, 1)
    image = pydicom.dcmread(files[0])
    image.SeriesInstanceUID, image.SOPInstanceUID = "../../escaped", "../escaped"
    image.save_as(files[0])
    assert send(node.port, files) == [0] and archive.results(files)[0].SOPInstanceUID.is_valid
    assert not list(node.spool.parent.rglob("*escaped*"))
    del image.SeriesInstanceUID
    image.save_as(files[0])
    assert send(node.port, files) == [0xC000]


@pytest.mark.parametrize(
    ("number", "compress"), [(10, "dcmcjpeg"), (11, "dcmcjpls"), (12, "dcmcrle"), (13, pydicom.uid.JPEG2000Lossless)]
)
def test_compressed_images(number, compress, pair, tool, tmp_path):
    (file,) = series(tmp_path, number, 1)
    if isinstance(compress, pydicom.uid.UID):
        image = pydicom.dcmread(file)
        image.compress(compress)
        image.save_as(tmp_path / "c.dcm")
    else:
        subprocess.run([tool(compress), file, tmp_path / "c.dcm"], check=True)
    assert send(pair[0].port, [tmp_path / "c.dcm"]) == [0]
    assert pair[1].results([tmp_path / "c.dcm"])[0].pixel_array.mean() == pytest.approx(
        pydicom.dcmread(file).pixel_array.mean(), abs=2
    )


def test_enhanced_ct_is_routed_by_its_functional_groups(pair, tmp_path):
    write_enhanced(tmp_path / "e.dcm", anatomy(), [0, 2, 4], [1, 1, 1])
    send(pair[0].port, [tmp_path / "e.dcm"])
    frames = pair[1].arrivals[pair[1].results([tmp_path / "e.dcm"])[0].SourceImageSequence[0].ReferencedSOPInstanceUID]
    wait_for(lambda: len({image.SOPInstanceUID for image in frames}) == 3)


def test_a_series_turns_up_in_orthanc_beside_its_source(tool, profile_file, tmp_path):
    dicom_port, http_port = free_port(), free_port()
    settings = {
        "StorageDirectory": str(tmp_path),
        "IndexDirectory": str(tmp_path),
        "DicomAet": "PACS",
        "DicomPort": dicom_port,
    }
    settings |= {"HttpPort": http_port, "RemoteAccessAllowed": False, "AuthenticationEnabled": False, "Plugins": []}
    (tmp_path / "orthanc.json").write_text(json.dumps(settings))
    files = series(tmp_path, 1, 4)

    def get(path):
        try:
            return json.load(build_opener(ProxyHandler({})).open(f"http://{HOST}:{http_port}/{path}"))
        except OSError:
            return None

    orthanc = subprocess.Popen([tool("Orthanc"), tmp_path / "orthanc.json"], stderr=subprocess.DEVNULL)
    try:
        with Node(tmp_path, profile_file, dicom_port).running() as node:
            wait_for(lambda: get("system"))
            for title, port in (("PACS", dicom_port), ("BLURCT", node.port)):
                subprocess.run([tool("storescu"), "-aet", "CT1", "-aec", title, HOST, str(port), *files], check=True)
            wait_for(lambda: len(get("instances")) == 8)
        (study,) = get("studies?expand")
        found = {
            one["MainDicomTags"]["SeriesDescription"]: len(one["Instances"])
            for one in get(f"studies/{study['ID']}/series")
        }
        assert found == {"Chest": 4, "[blurct SHARP] Chest": 4}
    finally:
        orthanc.kill()
        orthanc.wait()


def test_tls_both_ways_and_a_full_spool(tool, profile_file, tmp_path):
    certificate, key = tmp_path / "c.pem", tmp_path / "k.pem"
    request = [
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        f"subjectAltName=IP:{HOST}",
    ]
    subprocess.run([tool("openssl"), *request, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    server, client, anonymous = (
        ssl.create_default_context(purpose, cafile=certificate)
        for purpose in (ssl.Purpose.CLIENT_AUTH, *[ssl.Purpose.SERVER_AUTH] * 2)
    )
    server.load_cert_chain(certificate, key), client.load_cert_chain(certificate, key)
    archive, files = Archive(server).start(), series(tmp_path, 1, 4)
    route = {"send_to": {"ae_title": "PACS", "host": HOST, "port": archive.port, "tls": {"ca": "c.pem"}}}
    settings = {
        "tls": {"certificate": "c.pem", "key": "k.pem", "ca": "c.pem"},
        "spool_limit_gb": 2.5e-9 * files[0].stat().st_size,
        "quiet_seconds": 2,
    }
    with Node(tmp_path, profile_file, 0, route, **settings).running() as node:
        assert send(node.port, files[:1]) == send(node.port, files[:1], tls=(anonymous, HOST)) == [None]
        assert send(node.port, files, tls=(client, HOST)) == [0, 0, 0xA700, 0xA700]
        archive.results(files[:2])
        wait_for(lambda: send(node.port, files, tls=(client, HOST)) == [0] * 4)
        archive.results(files)
    archive.stop()


def test_each_acknowledged_image_comes_out_once_despite_kills_and_an_absent_archive(profile_file, tmp_path):
    archive, chance, stop = Archive().start(), random.Random(0), threading.Event()
    everything = [series(tmp_path, number, 6) for number in range(20)]
    acknowledged = []

    def keep_sending(own):
        """As a scanner does: what was not acknowledged is sent again."""
        for files in own:
            while files and not stop.is_set():
                statuses = send(node.port, files)
                acknowledged.extend(file for file, status in zip(files, statuses, strict=True) if status == 0)
                files = [file for file, status in zip(files, statuses, strict=True) if status != 0]
                time.sleep(0.4)

    with (
        Node(tmp_path, profile_file, archive.port, quiet_seconds=0.2).running() as node,
        ThreadPoolExecutor(4) as senders,
    ):
        try:
            sending = [senders.submit(keep_sending, everything[first::4]) for first in range(4)]
            for kill in range(5):
                time.sleep(chance.uniform(0.3, 0.9 + 0.5 * kill))
                node.kill()
                node.start()
                {1: archive.stop, 3: archive.start}.get(kill, lambda: None)()
            [sender.result(120) for sender in sending]
        finally:
            stop.set()
        results = archive.results(acknowledged)
        wait_for(lambda: not node.held)
    archive.stop()
    assert (
        len(acknowledged) == len(archive.arrivals) == 120 and len({image.SeriesInstanceUID for image in results}) == 20
    )
    # A kill between the archive's storing an image and our noting it sends that one again, under the same UID.
    assert all(len({image.SOPInstanceUID for image in images}) == 1 for images in archive.arrivals.values())
    assert sum(map(len, archive.arrivals.values())) <= 120 + 5 + 1
    assert not list(node.spool.glob("aside/*"))
